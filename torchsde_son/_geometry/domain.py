"""The domain of `tasp`, which is `|Z|_2 < 1`."""

from collections.abc import Callable

from torch import Tensor

from .._common.modes import any_or_defer, largest, traced


class OutsideDomain(ValueError):
    """`tasp` was asked for `|Z|_2 >= 1`. `norms` holds the norm of every matrix."""

    def __init__(self, norms: Tensor) -> None:
        self.norms = norms
        super().__init__(
            f"`tasp` needs |Z|_2 < 1, but `Z` has |Z|_2 = {largest(norms.nan_to_num()):.4g}. "
            "`exp` and `cayley` take any skew matrix."
        )

    def __reduce__(self) -> tuple[Callable[..., BaseException], tuple[object, ...]]:
        """Pickle the message without the tensor, so that the error can leave a worker process."""
        return type(self).__new__, (type(self), *self.args)


def check_domain(norms: Tensor) -> None:
    """Refuse the spectral norms that are too large. A traced graph cannot, and leaves it out."""
    if not traced() and any_or_defer(norms >= 1):
        raise OutsideDomain(norms.detach())
