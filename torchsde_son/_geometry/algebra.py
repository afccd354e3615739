"""The Lie algebra so(n): skew matrices and their coordinates."""

import math

import torch
from torch import Tensor

from .._common.modes import unwatched
from .._common.recording import recorder

_known_positions: dict[tuple[int, torch.device], tuple[Tensor, Tensor]] = {}


def dimension(n: int) -> int:
    """The number of coordinates of so(n)."""
    return n * (n - 1) // 2


def matrix_size(dim: int) -> int:
    """The n whose algebra has `dim` coordinates."""
    return int(1 + math.sqrt(1 + 8 * dim)) // 2


def basis(n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The row and the column of the +1 in each basis matrix, both `(dim,)`."""
    rows, columns = torch.tril_indices(n, n, -1, device=device)
    if n == 2:
        return rows, columns
    # The leading block follows the cross product: Z[2, 1], Z[0, 2], Z[1, 0].
    leading = torch.arange(3, device=device)
    rows = torch.cat([(leading + 2) % 3, rows[3:]])
    columns = torch.cat([(leading + 1) % 3, columns[3:]])
    return rows, columns


def _is_spelled_out(n: int, like: Tensor) -> bool:
    """Whether to name the entries one by one, which takes the fewest launches and no indices.

    Only on a CPU, where indices can be kept, are they faster.
    """
    return n == 3 and not (like.is_cpu and unwatched())


def _positions(n: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Where each basis matrix, flattened, has its +1 and its -1.

    Finding them costs more than using them, so they are kept, except under a mode or a tracer.
    """
    if not unwatched() or type(like) is not Tensor:
        return _find_positions(n, like.device)
    key = (n, like.device)
    if key not in _known_positions:
        with torch.inference_mode(False):  # autograd could not save them otherwise
            _known_positions[key] = _find_positions(n, like.device)
    return _known_positions[key]


def _find_positions(n: int, device: torch.device) -> tuple[Tensor, Tensor]:
    rows, columns = basis(n, device)
    return columns.add(rows, alpha=n), rows.add(columns, alpha=n)


def check_square(name: str, A: Tensor) -> None:
    """Refuse anything but a tensor of shape `(..., n, n)` with n >= 2."""
    if not isinstance(A, Tensor):
        raise TypeError(f"`{name}` must be a torch.Tensor, but is a {type(A).__name__}.")
    shape = A.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < 2:
        raise ValueError(
            f"`{name}` must have shape (..., n, n) with n >= 2, but has {tuple(A.shape)}. "
            "`hat` turns coordinates into matrices."
        )


def check_matrices(name: str, A: Tensor) -> None:
    """Refuse anything but square matrices in float32 or float64."""
    check_square(name, A)
    if A.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"`{name}` must be float32 or float64, but is {A.dtype}. Use `.float()`.")


def hat(v: Tensor) -> Tensor:
    """Turn coordinates `(..., dim)` into skew matrices `(..., n, n)`, with `dim = n(n-1)/2`.

    For n = 3, `hat(v) @ x == cross(v, x)`. For n = 2, `Z[1, 0] = v[0]`. For n > 3, the first
    three coordinates fill the leading block as for n = 3, and the others fill the lower triangle
    row by row: `Z[3, 0], Z[3, 1], Z[3, 2], Z[4, 0], ...`.
    """
    if not isinstance(v, Tensor):
        raise TypeError(f"`v` must be a torch.Tensor, but is a {type(v).__name__}.")
    dim = v.shape[-1] if v.ndim else 0
    n = matrix_size(dim)
    if n < 2 or dimension(n) != dim:
        raise ValueError(
            "`v` must have n(n-1)/2 = 1, 3, 6, 10, ... coordinates on its last axis, "
            f"but has shape {tuple(v.shape)}."
        )
    recording = recorder()
    if recording:
        return recording.whole(hat, v)
    if _is_spelled_out(n, v):
        x, y, z = v.unbind(-1)
        minus_x, minus_y, minus_z = (0 - v).unbind(-1)  # `-v` would print zeros as -0.0
        zero = torch.zeros_like(x)
        rows = [zero, minus_z, y, z, zero, minus_x, minus_y, x, zero]
        return torch.stack(rows, -1).unflatten(-1, (3, 3))
    plus, minus = _positions(n, v)
    entries = v.new_zeros(*v.shape[:-1], n * n)
    entries = entries.index_copy(-1, plus, v)
    entries = entries.index_copy(-1, minus, 0 - v)
    return entries.unflatten(-1, (n, n))


def vee(Z: Tensor) -> Tensor:
    """Turn skew matrices `(..., n, n)` into coordinates `(..., dim)`: the inverse of `hat`.

    Of any other matrix it gives the coordinates of the skew part.
    """
    check_square("Z", Z)
    recording = recorder()
    if recording:
        return recording.whole(vee, Z)
    if _is_spelled_out(Z.shape[-1], Z):
        A = Z - Z.mT
        return torch.stack([A[..., 2, 1], A[..., 0, 2], A[..., 1, 0]], -1) / 2
    plus, minus = _positions(Z.shape[-1], Z)
    entries = Z.flatten(-2)
    return (entries.index_select(-1, plus) - entries.index_select(-1, minus)) / 2


def skew(A: Tensor) -> Tensor:
    """The skew part of `(..., n, n)` matrices."""
    return (A - A.mT) / 2


def identity_like(A: Tensor) -> Tensor:
    """The `(n, n)` identity with the dtype and device of `A`."""
    return torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)


def contract_products(C: Tensor) -> Tensor:
    """The coordinates of `sum_pq C[p, q] E_p E_q` for skew `C`, `(..., dim, dim)`.

    That sum is half the brackets `[E_p, E_q]` weighted by `C`. Each of its entries has only n
    terms, so no structure constants are needed.
    """
    dim = C.shape[-1]
    # For each entry of a skew matrix: the coordinate that fills it, and with which sign.
    numbered = hat(torch.arange(1, dim + 1, device=C.device))
    coordinate = (numbered.abs() - 1).clamp(min=0)
    sign = numbered.sign()
    rows, columns = basis(matrix_size(dim), C.device)
    terms = C[..., coordinate[rows], coordinate[columns]]
    return (terms * (-sign[rows] * sign[columns])).sum(-1)
