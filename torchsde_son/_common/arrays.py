"""Takes in NumPy and pandas arrays as they come."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .modes import unwatched


def as_array(value: Any) -> np.ndarray:
    """A fresh array that torch can take: native byte order, and no object or extended dtype.

    Masked and missing entries become NaN.
    """
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    array = np.array(value, order="C")
    if array.dtype == object and hasattr(value, "to_numpy"):  # pandas' nullable dtypes
        array = value.astype("Float64").to_numpy(np.float64, na_value=np.nan)
    if array.dtype == np.longdouble or (array.dtype == object and _holds_numbers(array)):
        return array.astype(np.float64)
    if array.dtype.kind == "u":
        return array.astype(np.int64 if array.max(initial=0) < 2**63 else np.float64)
    return array.astype(array.dtype.newbyteorder("="), order="C")


def _holds_numbers(array: np.ndarray) -> bool:
    return all(hasattr(x, "__float__") for x in array.flat)


def as_tensor(value: Any, device: torch.device | None = None) -> Tensor:
    return value if isinstance(value, Tensor) else torch.tensor(as_array(value), device=device)


_NUMPY = {torch.float32: np.float32, torch.float64: np.float64}


def to_device(values: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A copy of an array of ours. `torch.tensor` would take several times as long."""
    values = np.array(values, _NUMPY[dtype])
    return (
        torch.from_numpy(values)
        if device.type == "cpu" and unwatched()
        else torch.tensor(values, device=device)
    )
