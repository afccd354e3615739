"""Time: the given times, the grid of steps, signals, and the `t` that an equation sees."""
