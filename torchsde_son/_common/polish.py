"""The Newton-Schulz step, for torch's tensors, a graph's symbols and a kernel's matrices alike."""

from typing import Protocol, TypeVar

M = TypeVar("M", bound="Matrices")


class Matrices(Protocol):
    """The arithmetic that the step needs."""

    @property
    def mT(self: M) -> M: ...

    def __matmul__(self: M, other: M, /) -> M: ...

    def __sub__(self: M, other: M, /) -> M: ...

    def __mul__(self: M, factor: float, /) -> M: ...


def newton_schulz(R: M, identity: M) -> M:
    """One step towards the nearest orthonormal columns. It squares a small `|R^T R - I|`.

    `R` is `(..., n, p)`, and `identity` is `(p, p)`. The correction is formed apart from `R`, so
    that its own rounding is negligible.
    """
    return R - R @ ((R.mT @ R - identity) * 0.5)
