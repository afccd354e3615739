"""Machine code: a language for kernels, its compiler, and the one gate that launches them.

It knows nothing of rotations or of autograd. Only `gate` and `signature` load with the package.
"""
