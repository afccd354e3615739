"""Brownian paths: drawn from a seed, or given by the user."""
