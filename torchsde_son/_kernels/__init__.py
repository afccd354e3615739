"""The CPU kernels, joined to autograd. Each function returns None where its twin must serve.

Nothing in `programs` is imported until a kernel is first needed.
"""
