"""The kernels' own code, in the language of `_jit`. It knows nothing of torch."""
