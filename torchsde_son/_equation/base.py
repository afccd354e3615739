"""The class that users subclass to write an equation."""

import numbers
from typing import Any

import torch
import torchsde
from torch import Tensor

from .._common.messages import check_choice
from .._common.modes import full_precision
from .._compat.torch_private import submodules
from .._geometry.algebra import dimension, hat
from .coordinate import CoordinateEquation
from .report import Moment
from .roles import ROLES, absent
from .space import Space, State

_DECLARED = ("sde_type", "noise", "frame", "rotations", "vector_dim", "state_dependent", "columns")


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, but is {value!r}.")
    return int(value)


def space_of(sde: Any, count: int | None = None, each: bool = False) -> Space:
    """`count` is the number of rotations, for an equation that leaves it open."""
    rotations = count if sde.rotations == -1 else sde.rotations
    return Space(sde.n, rotations, sde.vector_dim, sde.frame == "world", sde.columns, each)


def flat_space(sde: Any, length: int) -> Space:
    """That of a flat state. If the rotations are left open, each has its vector."""
    return space_of(sde, max(1, length // space_of(sde, 1).flat_size), each=sde.rotations == -1)


class SOnSDE(torchsde.BaseSDE):
    """The equation `dR = R hat(a) dt + sum_j R hat(b_j) dW_j` on SO(n).

    Subclass it and define `drift(t, R)` for `a` and `diffusion(t, R)` for the `b_j`, both in the
    `dim = n(n-1)/2` coordinates of `hat`. `R` is `(batch, n, n)`, and `t` is a 0-dim tensor,
    or `(batch,)` where each sample has its own times.
    Constants may leave out the batch axis. The normal drift that keeps an Itô equation on the
    group is implied.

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
        frame = ("body" if columns is None else "world") if frame is None else frame
        check_choice("frame", frame, ("body", "world"))
        # On the flat state every kind of noise is what torchsde calls general.
        super().__init__(noise_type="general", sde_type=sde_type)
        self.n = check_count("n", n, 2)
        self.dim = dimension(self.n)
        self.noise, self.frame, self.state_dependent = noise, frame, bool(state_dependent)
        self.rotations = (
            rotations if rotations in (None, -1) else check_count("rotations", rotations, 1)
        )
        self.columns = None if columns is None else check_count("columns", columns, 1)
        if self.columns and (self.columns > self.n or frame == "body"):
            raise ValueError(
                f"`columns` is at most n = {n}, and they are moved from the left, in the world "
                f"frame; but it is {columns}, with frame={frame!r}."
            )
        self.vector_dim = check_count("vector_dim", vector_dim, 0)
        if noise == "general" and noise_dim is None:
            raise ValueError("noise='general' needs `noise_dim`, the number of Brownian motions.")
        size = None if rotations == -1 else space_of(self).size
        self.noise_dim = size if noise_dim is None else check_count("noise_dim", noise_dim, 1)
        if noise != "general" and self.noise_dim != size:
            raise ValueError(
                f"noise={noise!r} has {size or 'as many'} Brownian motions here, but `noise_dim` "
                f"is {noise_dim}. Leave it out, or use noise='general'."
            )
        self._check_class_attributes()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ROLES and name in submodules(self):
            # Where torch keeps a module, the method of the same name would hide it.
            self.__dict__[name] = value

    def add_module(self, name: str, module: torch.nn.Module | None) -> None:
        if name in ROLES:
            setattr(self, name, module)
        else:
            super().add_module(name, module)

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        self.__dict__.pop(name, None)

    def _check_class_attributes(self) -> None:
        """torchsde's habit of `sde_type = ...` in the class body must not be overruled unseen."""
        for name in _DECLARED:
            stated, given = getattr(type(self), name, None), vars(self)[name]
            if isinstance(stated, str | int) and stated != given:
                raise ValueError(
                    f"{type(self).__name__} sets `{name} = {stated!r}` in its body, but its "
                    f"constructor gave {given!r}. Pass `{name}={stated!r}` to `SOnSDE.__init__`."
                )

    @absent
    def drift(self, t: Tensor, R: Tensor, *x: Tensor) -> Any:
        """The drift `a`, `(batch, dim)`. Leave it out or return None for no drift."""

    @absent
    def diffusion(self, t: Tensor, R: Tensor, *x: Tensor) -> Any:
        """The diffusion, shaped as `noise` says. Leave it out or return None for no noise."""

    @absent
    def prior_drift(self, t: Tensor, R: Tensor, *x: Tensor) -> Any:
        """Optional: the drift of a prior with the same diffusion, for `logqp=True`."""

    @absent
    def stratonovich_correction(self, t: Tensor, R: Tensor, *x: Tensor) -> Any:
        """Optional: the Itô drift less the Stratonovich drift, `(batch, dim)`, in closed form.

        It is half the sum over j of the derivative of `b_j` along `R hat(b_j)`. Without this
        method, autograd finds it.
        """

    # The same equation on torchsde's flat state, for torchsde's own methods.

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        """The drift on the flat state `(batch, n*n)`, with the Itô normal drift."""
        return self._flat_drift("drift", t, y)

    def h(self, t: Tensor, y: Tensor) -> Tensor:
        """The prior drift, as `f`."""
        return self._flat_drift("prior_drift", t, y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        """The diffusion on the flat state, `(batch, n*n, noise_dim)`."""
        units = torch.eye(self._read(y)[0].channels, dtype=y.dtype, device=y.device)
        return self._flat_noise(t, y, units[:, None]).movedim(0, -1)

    def g_prod(self, t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """`g(t, y) @ v` without building `g`."""
        return self._flat_noise(t, y, v)

    def _read(self, y: Tensor, logqp: bool = False) -> tuple[CoordinateEquation, State]:
        space = flat_space(self, y.shape[-1])
        if y.ndim != 2 or y.shape[1] != space.flat_size:
            raise ValueError(
                f"The flat state must be (batch, {space.flat_size}), but is {tuple(y.shape)}."
            )
        state = space.unflatten(y)
        equation = CoordinateEquation(self, space, state, (len(y),), logqp=logqp)
        equation.unchecked.clear()
        return equation, state

    def _flat_noise(self, t: Tensor, y: Tensor, dW: Tensor) -> Tensor:
        equation, state = self._read(y)
        space = equation.space
        at = Moment.apart(t)
        with full_precision(y.device):
            z = equation.assemble(at, state, 1.0, dW, None, equation.diffusion(at, state))
            v = z.coordinates().expand(*dW.shape[:-2], len(y), space.size)
            return space.flatten(space.velocity(state, v))

    def _flat_drift(self, role: str, t: Tensor, y: Tensor) -> Tensor:
        equation, state = self._read(y, logqp=role == "prior_drift")
        space = equation.space
        at = Moment.apart(t)
        with full_precision(y.device):
            a = equation.evaluate(role, at, state)
            a = y.new_zeros(()) if a is None else a
            velocity = space.velocity(state, a.expand(len(y), space.size))
            b = equation.diffusion(at, state) if self.sde_type == "ito" else None
            if b is not None:
                pinning = space.act(state.R, _sum_of_squares(equation, b)) / 2
                velocity = velocity._replace(R=velocity.R + pinning)
            return space.flatten(velocity)


def _sum_of_squares(equation: CoordinateEquation, b: Tensor) -> Tensor:
    """`sum_j hat(b_j)^2` for each rotation."""
    space = equation.space
    if equation.noise == "general":
        B = hat(space.split(b.movedim(-1, 0))[0])
        return (B @ B).sum(0)
    # The square of a basis matrix is -1 at two places on the diagonal.
    scales = space.split(equation.scales(b).expand(-1, space.size))[0]
    return -torch.diag_embed(hat(scales).square().sum(-1))
