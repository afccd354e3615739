"""Operators that no kernel applies to what depends on the state, each with the way out."""

from typing import NoReturn

from ..tape import Refusal
from .table import Call, rule


def refuse(*names: str, reason: str) -> None:
    @rule(*names)
    def lower(call: Call, *args: object, **kwargs: object) -> NoReturn:
        raise Refusal(f"the kernels cannot apply {reason}")


refuse(
    *("linalg_eig", "_linalg_eigvals"),
    reason="`eig` to what depends on the state. Use `log` for a rotation's angle and axis, and "
    "`eigh` for a symmetric matrix.",
)
refuse(
    *("linalg_lu_solve", "linalg_lu_factor_ex", "lu_unpack"),
    reason="LU factors to what depends on the state. Use `torch.linalg.solve`.",
)
refuse(
    *("cholesky", "triangular_solve"),
    reason="this deprecated function to what depends on the state. Use that of `torch.linalg`.",
)
refuse(
    "masked_scatter",
    reason="`masked_scatter` to what depends on the state. Use `torch.where`.",
)
refuse(
    "linalg_lstsq",
    reason="`lstsq` to what depends on the state. Use `torch.linalg.pinv(A) @ B`.",
)

# These have decompositions, whose gradients are not always the operator's own.
refuse(
    "binary_cross_entropy",
    reason="`binary_cross_entropy` to what depends on the state. Use its form `with_logits`.",
)
refuse(
    *("multi_margin_loss", "multilabel_margin_loss_forward"),
    reason="a margin loss over classes to what depends on the state. Write it with `relu`.",
)
refuse(
    "adaptive_max_pool3d",
    reason="`adaptive_max_pool3d` to what depends on the state. Use `amax`.",
)
