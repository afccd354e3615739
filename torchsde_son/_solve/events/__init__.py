"""Stops each sample at an event: the step watches for it, and it is located after the last step."""
