"""Operators that no kernel applies to what depends on the state, each with the way out."""

from typing import NoReturn

from ..tape import Refusal
from .table import Call, rule


def refuse(*names: str, reason: str) -> None:
    @rule(*names)
    def lower(call: Call, *args: object, **kwargs: object) -> NoReturn:
        raise Refusal(f"the kernels cannot apply {reason}")


refuse(
    "_linalg_svd",
    reason="a singular value decomposition to what depends on the state. For a rotation from a "
    "network, take `exp(hat(v))`, or Gram-Schmidt of two vectors.",
)
refuse(
    *("_linalg_eigh", "linalg_eig", "_linalg_eigvals"),
    reason="an eigendecomposition to what depends on the state. Use `log` for a rotation's angle "
    "and axis, and `cholesky` or `matrix_exp` for a root or an exponential.",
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
