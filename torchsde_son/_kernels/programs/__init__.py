"""The hand-written kernels' own code, in the language of `_compiler.native`."""
