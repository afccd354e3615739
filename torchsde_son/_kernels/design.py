"""What a network kernel is compiled for. It stands apart so that naming it does not load LLVM."""

from typing import NamedTuple


class Design(NamedTuple):
    n: int
    kind: str  # of retraction
    time_input: bool
    context_dim: int
    drift_sizes: tuple[int, ...]  # of each layer's output
    diffusion_sizes: tuple[int, ...]
