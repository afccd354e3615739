"""The ways to run the step function over a block. All give the result that `eager` defines."""
