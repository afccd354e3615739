"""The loop, step control and the adjoint."""
