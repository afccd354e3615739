"""A pickle names the module of each class and function in it, so those names keep working."""

import importlib
import sys

_NEW_HOMES = {
    "_models.igso3": "_distributions.igso3",
    "_sde": "_equation",
    "_sde.base": "_equation.base",
    "_sde.signal": "_time.signal",
    "_sdeint": "_entry.sdeint",
    "_solvers": "_entry.solvers",
    "_solvers.base": "_entry.solvers",
    "_solvers.euler": "_entry.solvers",
    "_solvers.heun": "_entry.solvers",
    "_solvers.milstein": "_entry.solvers",
    "_solvers.weak2": "_entry.solvers",
}


def install() -> None:
    """Make each former module name an alias of the module that now has its contents."""
    for old, new in _NEW_HOMES.items():
        sys.modules[f"torchsde_son.{old}"] = importlib.import_module(f"torchsde_son.{new}")
