"""Equations and their state spaces: `SOnSDE`, flat SDEs, Itô and Stratonovich, and the KL."""
