"""Turns a function of tensors into a kernel: record its operations, then lower them to a graph.

It knows nothing of equations or of schemes.
"""
