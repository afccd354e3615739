"""Turns a function of tensors into a kernel. It knows nothing of equations or of schemes.

`recorder` notes the operations of a real call. `replay` runs them again on copies, for `writer` to
put on a `tape`. `lowering` makes the tape a graph, and `plan` runs that as a kernel.
"""
