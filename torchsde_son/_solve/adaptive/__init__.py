"""Adaptive steps: attempts with an estimate of their error, and the search for a grid."""
