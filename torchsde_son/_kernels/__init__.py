"""The hand-written CPU kernels, joined to autograd.

Each function returns None where no kernel can serve, and its caller then runs the plain twin.
Nothing in `programs` is imported until a kernel is first needed.
"""
