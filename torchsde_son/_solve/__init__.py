"""A solve: the checked problem, the step, the driver and its executors."""
