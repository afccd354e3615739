"""Takes in NumPy and pandas arrays as they come, and chooses their precision."""

import math

import numpy as np
import torch
from torch import Tensor

from .modes import unwatched

_NUMPY_DTYPES = {torch.float32: np.float32, torch.float64: np.float64}
_PERIOD = 4099  # of irregular numbers: a prime, and short since large cosines are slow


def as_array(value: object) -> np.ndarray:
    """A fresh array that torch can take: native byte order, and no object or extended dtype.

    Masked and missing entries become NaN.
    """
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = np.array(value, order="C")
    if array.dtype == object and hasattr(value, "to_numpy") and hasattr(value, "astype"):
        array = value.astype("Float64").to_numpy(np.float64, na_value=np.nan)  # pandas' nullables
    if array.dtype == np.longdouble or (array.dtype == object and _holds_numbers(array)):
        return array.astype(np.float64)
    if array.dtype.kind == "u":  # torch has few operations on unsigned integers
        if array.max(initial=0) < 2**63:
            return array.astype(np.int64)
        return array.astype(np.float64)
    return array.astype(array.dtype.newbyteorder("="), order="C")


def _holds_numbers(array: np.ndarray) -> bool:
    return all(hasattr(x, "__float__") for x in array.flat)


def as_tensor(value: object, device: torch.device | None = None) -> Tensor:
    """A tensor as it is, and anything else as a new tensor on `device`."""
    if isinstance(value, Tensor):
        return value
    return torch.tensor(as_array(value), device=device)


def to_device(values: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A copy of an array of ours, in float32 or float64."""
    return _on_device(np.array(values, _NUMPY_DTYPES[dtype], order="C"), device)


def to_indices(values: np.ndarray, device: torch.device) -> Tensor:
    """A copy of an array of ours, in int64."""
    return _on_device(np.array(values, np.int64, order="C"), device)


def _on_device(values: np.ndarray, device: torch.device) -> Tensor:
    if device.type == "cpu" and unwatched():
        return torch.from_numpy(values)  # `torch.tensor` would take several times as long
    return torch.tensor(values, device=device)


def irregular(*shape: int) -> np.ndarray:
    """Fixed numbers between -1 and 1 without any symmetry, which need no random generator."""
    count = math.prod(shape)
    indices = np.arange(1.0, min(count, _PERIOD) + 1)
    return np.resize(np.cos(indices**2), shape)


def irregular_like(x: Tensor) -> Tensor:
    return torch.as_tensor(irregular(*x.shape), dtype=x.dtype, device=x.device)


def widen(x: Tensor) -> Tensor:
    """`x` in float64, where the device has that."""
    if x.device.type == "mps":
        return x
    return x.double()
