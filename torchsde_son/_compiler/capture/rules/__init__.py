"""The table of torch's operators that a kernel can apply to what depends on the state.

Each file adds a family of rows to `RULES`. An operator without a row is recorded as its
decomposition, if torch has one.
"""

from . import elementwise, indexing, layers, matrices, reductions, refused  # noqa: F401
from .table import RULES, Rule

__all__ = ["RULES", "Rule"]
