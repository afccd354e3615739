"""Fused CPU kernels. They work on raw memory and know nothing of autograd.

Nothing here is imported until a kernel is first needed: see `runtime.load`.
"""
