"""The types of the public functions' arguments and results."""

from collections.abc import Mapping, Sequence
from typing import Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import torch
from torch import Tensor


class SDE(Protocol):
    """An `SOnSDE`, or a torchsde SDE on a flat state."""

    @property
    def noise_type(self) -> str: ...

    @property
    def sde_type(self) -> str: ...


class _Array(Protocol):
    """A tensor, or an array of NumPy or pandas."""

    def __array__(self) -> np.ndarray: ...


class _SciPyRotation(Protocol):
    def as_matrix(self) -> np.ndarray: ...


Rotations: TypeAlias = (
    Tensor | _Array | _SciPyRotation | list[list[float]] | list[list[list[float]]]
)
GivenPair: TypeAlias = tuple[Rotations, Tensor | _Array | Sequence[float]]
Pair: TypeAlias = tuple[Tensor, Tensor]  # rotations and vectors

Time: TypeAlias = float | Tensor | _Array | Sequence[float]  # one, or one for each sample
Times: TypeAlias = Tensor | _Array | Sequence[Time]
Number: TypeAlias = float | Tensor
Seed: TypeAlias = int | torch.Generator | None

# The names are for an editor to offer. A `str` that is read from a file must pass too.
Method: TypeAlias = (
    Literal["stasp", "slem", "cayley_em", "lie_heun", "lie_milstein", "lie_weak2", "lie_dopri5"]
    | str
)


class Keywords(TypedDict, total=False):
    """The keywords that every solve takes."""

    options: Mapping[str, object] | None
    names: Mapping[str, str] | None
    seed: Seed


class SolveKeywords(Keywords, total=False):
    """The keywords of `sdeint` that do not decide the type of its result."""

    adaptive: bool
    rtol: Number
    atol: Number
    dt_min: Number
    extra_solver_state: Sequence[Tensor] | None
    progress: bool
