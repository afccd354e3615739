"""The geometry of SO(n) in plain torch, which defines every result, and the choice of a kernel."""
