"""Equations, Brownian motions and plain references. No reference calls the package."""

import contextlib
import itertools
import math

import numpy as np
import pytest
import torch
import torchsde
from scipy.stats import special_ortho_group

import torchsde_son as son
from torchsde_son._compiler.native import gate

F32, F64 = torch.float32, torch.float64
EULER = ["stasp", "slem", "cayley_em"]
METHODS = [*EULER, "lie_heun", "lie_milstein", "lie_weak2"]
NOISES = ["isotropic", "diagonal", "general"]
TYPES = ["ito", "stratonovich"]
COARSE = "ignore:.*is coarse"


def a_third_of(*axes):
    """All combinations, of which a third, spread evenly over each axis, is run by default."""
    cases = []
    for numbered in itertools.product(*map(enumerate, axes)):
        indices, values = zip(*numbered, strict=True)
        marks = [pytest.mark.sweep] if sum(indices) % 3 else []
        cases.append(pytest.param(*values, marks=marks))
    return cases


def close(actual, expected, tolerance=1e-12):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance)


def basis(n):
    """The basis matrices `(dim, n, n)`, from the documented convention."""
    places = [(1, 0)] if n == 2 else [(2, 1), (0, 2), (1, 0)]
    places += [(i, j) for i in range(3, n) for j in range(i)]
    E = torch.zeros(len(places), n, n, dtype=F64)
    for index, (i, j) in enumerate(places):
        E[index, i, j], E[index, j, i] = 1, -1
    return E


def skews(v, n):
    return torch.tensordot(v, basis(n).to(v.dtype), 1)


def skew_of_norm(norms, n):
    Z = torch.randn(len(norms), n, n, dtype=F64)
    Z = Z - Z.mT
    return Z * (torch.tensor(norms, dtype=F64) / torch.linalg.matrix_norm(Z, 2))[:, None, None]


def rotations(*shape, n=3, dtype=F64):
    R = special_ortho_group.rvs(n, size=math.prod(shape), random_state=1)
    return torch.tensor(R, dtype=dtype).reshape(*shape, n, n)


def identities(batch, n=3, dtype=F64):
    return torch.eye(n, dtype=dtype).expand(batch, n, n)


def defect(R):
    R = R.detach().double()
    return float(torch.linalg.matrix_norm(R.mT @ R - torch.eye(R.shape[-1])).max())


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


@contextlib.contextmanager
def plain_torch():
    before, gate.enabled = gate.enabled, False
    try:
        yield
    finally:
        gate.enabled = before


def with_gradients(result, inputs):
    """The tensors in `result`, then the gradients of a fixed linear function of them."""

    def tensors(x):
        return [x] if isinstance(x, torch.Tensor) else [y for item in x for y in tensors(item)]

    outputs = tensors(result)
    loss = sum((x.flatten() * torch.arange(x.numel()).to(x.dtype).cos()).sum() for x in outputs)
    return [*outputs, *torch.autograd.grad(loss, list(inputs), materialize_grads=True)]


def all_close(actual, expected, tolerance=1e-12):
    for x, y in zip(actual, expected, strict=True):
        close(x, y.detach().reshape(x.shape), tolerance * max(1, float(y.detach().abs().max())))


def equation(drift=None, diffusion=None, n=3, prior_drift=None, **options):
    """An `SOnSDE` from functions."""
    given = {"drift": drift, "diffusion": diffusion, "prior_drift": prior_drift}
    methods = {name: staticmethod(f) for name, f in given.items() if f is not None}
    return type("Equation", (son.SOnSDE,), methods)(n, **options)


def column(t):
    """One time, or one for each sample, to broadcast against `(batch, width)`."""
    return t[..., None] if isinstance(t, torch.Tensor) else t


class Wavy(son.SOnSDE):
    """Smooth coefficients that depend on the time and, unless told otherwise, on the state."""

    def __init__(self, n=3, noise="diagonal", sde_type="ito", channels=2, blind=False, **options):
        super().__init__(n, noise, sde_type, channels if noise == "general" else None, **options)
        generator = torch.Generator().manual_seed(5)
        self.tail = {"isotropic": (1,), "diagonal": (self.dim,)}.get(noise, (self.dim, channels))
        self.A, self.B = (
            torch.nn.Parameter(torch.randn(n * n, size, dtype=F64, generator=generator) / n**0.5)
            for size in (self.dim, math.prod(self.tail))
        )
        self.blind, self.scale = blind, 1 / math.sqrt(n)

    def features(self, R):
        return R.new_ones(1, self.n**2) / self.n if self.blind else R.flatten(-2)

    def drift(self, t, R):
        return self.scale * torch.sin(self.features(R) @ self.A + 2 * column(t))

    def prior_drift(self, t, R):
        b = self.diffusion(t, R)
        return self.drift(t, R) - (b[..., 0] if self.noise == "general" else b) * self.u(t, R)

    def u(self, t, R):
        """Girsanov's, in each channel or in the first for general noise."""
        return torch.cos(column(t) + self.features(R) @ self.A[:, :1])

    def diffusion(self, t, R):
        waves = torch.cos(self.features(R) @ self.B + column(t)).unflatten(-1, self.tail)
        return self.scale * (0.7 * waves if self.noise == "general" else 0.6 + 0.4 * waves)


def columns(sde, t, R):
    """The diffusion of a `Wavy` as `(batch, dim, channels)`."""
    b = sde.diffusion(t, R)
    return b if sde.noise == "general" else torch.diag_embed(b.expand(len(R), sde.dim))


class Flat(torch.nn.Module):
    """A `Wavy` written out as an ordinary torchsde SDE."""

    noise_type = "general"

    def __init__(self, sde):
        super().__init__()
        self.sde, self.sde_type, self.n = sde, sde.sde_type, sde.n

    def times(self, R, A):
        return A @ R if self.sde.frame == "world" else R @ A

    def field(self, drift, t, y):
        R = y.unflatten(-1, (self.n, self.n))
        A, B = skews(drift(t, R), self.n), skews(columns(self.sde, t, R).mT, self.n)
        return self.times(R, A + (B @ B).sum(1) / 2 * (self.sde_type == "ito")).flatten(1)

    def f(self, t, y):
        return self.field(self.sde.drift, t, y)

    def h(self, t, y):
        return self.field(self.sde.prior_drift, t, y)

    def g(self, t, y):
        R = y.unflatten(-1, (self.n, self.n))
        return self.times(R[:, None], skews(columns(self.sde, t, R).mT, self.n)).flatten(2).mT


class Recorded(torchsde.BaseBrownian):
    """The piecewise linear path with the increments `dW` over equal steps, and its true areas."""

    levy_area_approximation, device = "foster", torch.device("cpu")
    shape = property(lambda self: self.dW.shape[1:])
    dtype = property(lambda self: self.dW.dtype)

    def __init__(self, dW, end=1.0):
        self.dW, self.h = dW, end / len(dW)

    @classmethod
    def draw(cls, steps, batch, channels, end=1.0, dtype=F64):
        return cls(torch.randn(steps, batch, channels, dtype=dtype) * math.sqrt(end / steps), end)

    def __call__(self, ta, tb=None, return_U=False, return_A=False):
        pieces = self.dW[round(float(ta) / self.h) : round(float(tb) / self.h)]
        if not return_A:
            return pieces.sum(0)
        J = torch.einsum("sbi,sbj->bij", pieces.cumsum(0), pieces)
        return pieces.sum(0), (J - J.mT) / 2

    def __repr__(self):
        return "Recorded"


@torch.no_grad()
def reference(sde, R, bm):
    """The end of a `Wavy` solve on every recorded step: Euler for Itô, midpoint otherwise."""
    E = basis(sde.n)

    def moved(R, t, at, dW, fraction=1.0):
        t = torch.tensor(t, dtype=F64)
        z = sde.drift(t, at) * bm.h + (columns(sde, t, at) * dW[:, None]).sum(-1)
        turn = torch.linalg.matrix_exp(torch.tensordot(fraction * z, E, 1))
        return turn @ R if sde.frame == "world" else R @ turn

    for step, dW in enumerate(bm.dW):
        t = step * bm.h
        if sde.sde_type == "ito":
            R = moved(R, t, R, dW)
        else:
            R = moved(R, t + bm.h / 2, moved(R, t, R, dW, 0.5), dW)
    return R


def rms(x, y):
    return float((x - y).detach().flatten(1).square().sum(1).mean().sqrt())
