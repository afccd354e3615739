"""The schemes, and the table of their names."""

from .base import Solver
from .euler import SLEM, CayleyEM, STaSP
from .heun import LieHeun
from .milstein import LieMilstein
from .weak2 import LieWeak2

METHODS: dict[str, type[Solver]] = {
    "stasp": STaSP,
    "slem": SLEM,
    "cayley_em": CayleyEM,
    "lie_heun": LieHeun,
    "lie_milstein": LieMilstein,
    "lie_weak2": LieWeak2,
}
