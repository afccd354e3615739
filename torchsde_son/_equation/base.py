"""The class that users subclass to write an equation."""

import numbers
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torchsde
from torch import Tensor
from torch.nn import Module

from .._common.messages import check_choice
from .._compat.torch_private import submodules
from .._geometry.algebra import dimension
from .coordinate import CoordinateEquation
from .embedding import Embedded
from .roles import BOTH, ROLES, absent, is_written, still_uses
from .space import Space

_Part: TypeAlias = Tensor | np.ndarray | float | None
# With `vector_dim` it is a pair, for the rotations and for the vector.
Coefficient: TypeAlias = _Part | tuple[_Part, _Part]

_DECLARED = ("sde_type", "noise", "frame", "rotations", "vector_dim", "state_dependent", "columns")


def check_count(name: str, value: object, least: int) -> int:
    """`value` as an `int`, if it is an integer and is not below `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, but is {value!r}.")
    return int(value)


def space_of(sde: "SOnSDE", count: int | None = None, each: bool = False) -> Space:
    """`count` is the number of rotations, for an equation that leaves it open."""
    rotations = count if sde.rotations == -1 else sde.rotations
    return Space(sde.n, rotations, sde.vector_dim, sde.frame == "world", sde.columns, each)


def flat_space(sde: "SOnSDE", length: int) -> Space:
    """That of a flat state. If the rotations are left open, each has its vector."""
    count = max(1, length // space_of(sde, 1).flat_size)
    return space_of(sde, count, each=sde.rotations == -1)


class _IfOneCallGivesBoth:
    """A flat method that exists only for an equation with `drift_and_diffusion`.

    torchsde prefers `f_and_g` to `f` and `g` wherever it finds one, even to a subclass's own.
    """

    def __init__(self, method: Callable[..., tuple[Tensor, Tensor]]) -> None:
        self._method = method

    def __get__(self, sde: "SOnSDE | None", cls: type) -> Callable[..., tuple[Tensor, Tensor]]:
        if sde is None:
            return self._method
        if is_written(sde, BOTH) and still_uses(sde, SOnSDE, "f", "g", "g_prod"):
            return self._method.__get__(sde, cls)
        raise AttributeError(self._method.__name__)


class SOnSDE(torchsde.BaseSDE):
    """The equation `dR = R hat(a) dt + sum_j R hat(b_j) dW_j` on SO(n).

    Subclass it and define `drift(t, R)` for `a` and `diffusion(t, R)` for the `b_j`, both in the
    `dim = n(n-1)/2` coordinates of `hat`. `R` is `(batch, n, n)`, and `t` is a 0-dim tensor,
    or `(batch,)` where each sample has its own times.
    Constants may leave out the batch axis. The normal drift that keeps an Itô equation on the
    group is implied. Where the two share work, define `drift_and_diffusion(t, R)` in their place.

    Args:
        n: The size of the matrices.
        noise: What `diffusion` returns. "isotropic": a number, `(batch,)` or `(batch, 1)`, for
            `b_j = s e_j`. "diagonal": `(batch, dim)`, for `b_j = s_j e_j`. "general":
            `(batch, dim, noise_dim)`, whose columns are the `b_j`.
        sde_type: "ito" or "stratonovich".
        noise_dim: The number of Brownian motions, for general noise.
        frame: "body", or "world" for `dR = hat(a) R dt + sum_j hat(b_j) R dW_j`.
        rotations: The number k of coupled rotations in a sample. `R` is then `(batch, k, n, n)`,
            and the coefficients gain the same axis. With -1, `y0` says how many there are.
        vector_dim: The length of a Euclidean vector `x` that evolves with the rotations. Then
            `y0 = (R0, x0)`, and each method takes `(t, R, x)` and returns a pair. If `x0` is
            `(batch, k, vector_dim)`, each rotation has a vector of its own.
        state_dependent: False promises that no coefficient depends on the state. Many steps are
            then taken at once: the methods are mapped over `t` with `torch.vmap`, and see NaN in
            place of the state.
        columns: For a state `(batch, n, columns)` with orthonormal columns, moved from the left.
            With 1 it is the sphere.
    """

    columns: int | None = None  # for equations that were pickled before there was such an argument

    def __init__(
        self,
        n: int,
        noise: str = "diagonal",
        sde_type: str = "ito",
        noise_dim: int | None = None,
        *,
        frame: str | None = None,
        rotations: int | None = None,
        vector_dim: int = 0,
        state_dependent: bool = True,
        columns: int | None = None,
    ) -> None:
        check_choice("noise", noise, ("isotropic", "diagonal", "general"))
        check_choice("sde_type", sde_type, ("ito", "stratonovich"))
        if frame is None:
            frame = "body" if columns is None else "world"
        check_choice("frame", frame, ("body", "world"))
        n = check_count("n", n, 2)
        if rotations not in (None, -1):
            rotations = check_count("rotations", rotations, 1)
        if columns is not None:
            columns = check_count("columns", columns, 1)
            if columns > n or frame == "body":
                raise ValueError(
                    f"`columns` is at most n = {n}, and they are moved from the left, in the world "
                    f"frame; but it is {columns}, with frame={frame!r}."
                )

        # On the flat state every kind of noise is what torchsde calls general.
        super().__init__(noise_type="general", sde_type=sde_type)
        self.n = n
        self.dim = dimension(n)
        self.noise = noise
        self.frame = frame
        self.state_dependent = bool(state_dependent)
        self.rotations = rotations
        self.columns = columns
        self.vector_dim = check_count("vector_dim", vector_dim, 0)
        self.noise_dim = self._count_channels(noise_dim)
        self._check_class_attributes()

    def _count_channels(self, noise_dim: int | None) -> int | None:
        """The number of Brownian motions, or None where `y0` decides it."""
        if noise_dim is not None:
            noise_dim = check_count("noise_dim", noise_dim, 1)
        if self.noise == "general":
            if noise_dim is None:
                raise ValueError(
                    "noise='general' needs `noise_dim`, the number of Brownian motions."
                )
            return noise_dim
        size = None if self.rotations == -1 else space_of(self).size
        if noise_dim not in (None, size):
            raise ValueError(
                f"noise={self.noise!r} has {size or 'as many'} Brownian motions here, but "
                f"`noise_dim` is {noise_dim}. Leave it out, or use noise='general'."
            )
        return size

    def _check_class_attributes(self) -> None:
        """torchsde's habit of `sde_type = ...` in the class body must not be overruled unseen."""
        for name in _DECLARED:
            stated = getattr(type(self), name, None)
            given = vars(self)[name]
            if isinstance(stated, str | int) and stated != given:
                raise ValueError(
                    f"{type(self).__name__} sets `{name} = {stated!r}` in its body, but its "
                    f"constructor gave {given!r}. Pass `{name}={stated!r}` to `SOnSDE.__init__`."
                )

    # A module may be assigned in place of a method.

    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if name in ROLES and name in submodules(self):
            # Where torch keeps a module, the method of the same name would hide it.
            self.__dict__[name] = value

    def add_module(self, name: str, module: Module | None) -> None:
        if name in ROLES:
            setattr(self, name, module)
        else:
            super().add_module(name, module)

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        self.__dict__.pop(name, None)

    # The methods that a subclass writes. A type checker lets `*x: Any, **_: Any` be overridden by
    # any parameters, so by `x` or by none.

    @absent
    def drift(self, t: Tensor, R: Tensor, /, *x: Any, **_: Any) -> Coefficient:
        """The drift `a`, `(batch, dim)`. Leave it out or return None for no drift."""
        if is_written(self, BOTH):
            return self.drift_and_diffusion(t, R, *x)[0]
        return None

    @absent
    def diffusion(self, t: Tensor, R: Tensor, /, *x: Any, **_: Any) -> Coefficient:
        """The diffusion, shaped as `noise` says. Leave it out or return None for no noise."""
        if is_written(self, BOTH):
            return self.drift_and_diffusion(t, R, *x)[1]
        return None

    @absent
    def drift_and_diffusion(
        self, t: Tensor, R: Tensor, /, *x: Any, **_: Any
    ) -> tuple[Coefficient, Coefficient]:
        """Optional: both coefficients from one call, so that a network they share runs once.

        It takes the place of any `drift` and `diffusion` of the same class or of a parent. One
        that a subclass defines, or that is assigned to the instance, replaces its half in turn.
        If this method is itself assigned to the instance, `names` must choose between it and them.
        """
        a = None
        b = None
        if is_written(self, "drift"):
            a = self.drift(t, R, *x)
        if is_written(self, "diffusion"):
            b = self.diffusion(t, R, *x)
        return a, b

    @absent
    def prior_drift(self, t: Tensor, R: Tensor, /, *x: Any, **_: Any) -> Coefficient:
        """Optional: the drift of a prior with the same diffusion, for `logqp=True`."""
        return None

    @absent
    def stratonovich_correction(self, t: Tensor, R: Tensor, /, *x: Any, **_: Any) -> Coefficient:
        """Optional: the Itô drift less the Stratonovich drift, `(batch, dim)`, in closed form.

        It is half the sum over j of the derivative of `b_j` along `R hat(b_j)`. Without this
        method, autograd finds it.
        """
        return None

    # The same equation on torchsde's flat state, for torchsde's own methods.

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift on the flat state `(batch, n*n)`, with the Itô normal drift."""
        return self._embedded(t, y).f()

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        """The prior drift, as `f`."""
        return self._embedded(t, y, logqp=True).h()

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The diffusion on the flat state, `(batch, n*n, noise_dim)`."""
        return self._embedded(t, y).g(None)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """`g(t, y) @ v` without building `g`."""
        return self._embedded(t, y).g(v)

    @_IfOneCallGivesBoth
    def f_and_g(self, t: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """`f` and `g`, from one call of `drift_and_diffusion`."""
        return self._embedded(t, y).f_and_g(None)

    @_IfOneCallGivesBoth
    def f_and_g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`f` and `g_prod`, from one call of `drift_and_diffusion`."""
        return self._embedded(t, y).f_and_g(v)

    def _embedded(self, t: Tensor, y: Tensor, logqp: bool = False) -> Embedded:
        space = flat_space(self, y.shape[-1])
        if y.ndim != 2 or y.shape[1] != space.flat_size:
            raise ValueError(
                f"The flat state must be (batch, {space.flat_size}), but is {tuple(y.shape)}."
            )
        state = space.unflatten(y)
        equation = CoordinateEquation(self, space, state, (len(y),), logqp=logqp, checks_axes=False)
        return Embedded(equation, t, state)
