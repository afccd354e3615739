"""The schemes, and the table of their names."""

from .._schemes.euler import SLEM, CayleyEM, STaSP
from .._schemes.heun import LieHeun
from .._schemes.milstein import LieMilstein
from .._schemes.weak2 import LieWeak2
from .solvers import Solver

METHODS: dict[str, type[Solver]] = {
    "stasp": STaSP,
    "slem": SLEM,
    "cayley_em": CayleyEM,
    "lie_heun": LieHeun,
    "lie_milstein": LieMilstein,
    "lie_weak2": LieWeak2,
}
