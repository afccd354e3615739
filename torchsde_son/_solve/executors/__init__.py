"""The ways to take a block of steps. All give the same result, and `eager` defines it."""
