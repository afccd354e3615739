"""Stochastic differential equations on SO(n), as a plugin for torchsde.

Importing this package adds its methods to `torchsde.sdeint` and `torchsde.sdeint_adjoint`.
"""

import importlib as _importlib
from types import ModuleType as _ModuleType

from ._compat import moved as _moved
from ._distributions.haar import Haar
from ._distributions.igso3 import IGSO3
from ._distributions.power_spherical import PowerSpherical
from ._distributions.wrapped_normal import WrappedNormal
from ._entry import plugin as _plugin
from ._entry.event import sdeint_event
from ._entry.explain import explain
from ._entry.flow import flow
from ._entry.integrator import Integrator
from ._entry.sdeint import sdeint, sdeint_adjoint
from ._entry.solvers import SLEM, CayleyEM, LieHeun, LieMilstein, LieWeak2, STaSP
from ._equation.base import SOnSDE
from ._geometry.algebra import hat, vee
from ._geometry.logarithm import log
from ._geometry.manifold import SpecialOrthogonal
from ._geometry.retractions import cayley, exp, tasp
from ._models.brownian_motion import BrownianMotion
from ._models.gradient_flow import NoisyGradientFlow
from ._models.neural import NeuralSDE
from ._time.signal import Signal

__version__ = "0.3.0"

__all__ = [
    "IGSO3",
    "SLEM",
    "BrownianMotion",
    "CayleyEM",
    "Haar",
    "Integrator",
    "LieHeun",
    "LieMilstein",
    "LieWeak2",
    "NeuralSDE",
    "NoisyGradientFlow",
    "PowerSpherical",
    "SOnSDE",
    "STaSP",
    "Signal",
    "SpecialOrthogonal",
    "WrappedNormal",
    "cayley",
    "exp",
    "explain",
    "flow",
    "hat",
    "log",
    "sdeint",
    "sdeint_adjoint",
    "sdeint_event",
    "tasp",
    "vee",
]

_plugin.install()
_moved.install()


def __getattr__(name: str) -> _ModuleType:
    if name == "plot":  # on first use, since it needs matplotlib
        return _importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
