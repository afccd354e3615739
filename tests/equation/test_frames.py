"""Spheres, Stiefel frames, and the rigid frames of proteins."""

import functools
import math

import pytest
import torch
from support import (
    COARSE,
    F32,
    F64,
    METHODS,
    NOISES,
    a_third_of,
    all_close,
    basis,
    close,
    equation,
    plain_torch,
    rotations,
    skews,
    with_gradients,
)

import torchsde_son as son

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]


class Steered(son.SOnSDE):
    """Its coefficients read only the first two columns, so it runs on the group as well."""

    def __init__(self, n, noise, **options):
        super().__init__(
            n, noise, noise_dim=2 if noise == "general" else None, frame="world", **options
        )
        generator = torch.Generator().manual_seed(1)
        self.A = torch.nn.Parameter(torch.randn(3, 2 * n, self.dim, dtype=F64, generator=generator))

    def waves(self, t, X):
        x = X[..., :2].flatten(1) if self.state_dependent else torch.ones(1, 2 * self.n, dtype=F64)
        return torch.sin(x @ self.A + t) / self.n**0.5

    def drift(self, t, X):
        return self.waves(t, X)[0]

    def prior_drift(self, t, X):
        return None

    def diffusion(self, t, X):
        b = 0.3 + self.waves(t, X)[1:].movedim(0, -1) / 4
        return {"general": b, "diagonal": b[..., 0], "isotropic": b[:, 0, 0]}[self.noise]


@pytest.mark.parametrize(("method", "noise", "blind"), a_third_of(METHODS, NOISES, [False, True]))
def test_columns_move_as_those_of_the_rotation_do(method, noise, blind):
    results = []
    for columns, solve in (2, son.sdeint_adjoint), (None, son.sdeint):
        sde, R0 = Steered(5, noise, columns=columns, state_dependent=not blind), rotations(3, n=5)
        Xs = solve(sde, R0[..., :columns], [0, 0.02, 0.06], method=method, dt=0.02, seed=0)[..., :2]
        results.append(with_gradients(Xs, sde.parameters()))
    all_close(*results)


@pytest.mark.parametrize(("n", "p", "dtype"), [(2, 1, F64), (3, 1, F32), (9, 3, F64), (70, 1, F32)])
@pytest.mark.parametrize("method", METHODS[:3])
def test_small_large_and_stabilising_steps(path, method, n, p, dtype):
    R, Z = rotations(4, n=n), torch.randn(4, n, n, dtype=F64)
    Z[3, :p], Z[3, :, :p] = 0, 0  # leaves the columns still, but not their derivatives
    Z = R @ (Z - Z.mT) @ R.mT
    for norms in [1e-3, 0.2, 0.39, 0.39], [0.1, 0.9, 7.0, 3.0]:
        sizes = torch.tensor(norms, dtype=F64) / torch.linalg.matrix_norm(Z, 2).clamp(min=1e-9)
        a, results = (son.vee(Z) * sizes[:, None]).to(dtype).requires_grad_(), []
        for columns in p, None:
            sde = equation(lambda t, X, a=a: a, n=n, columns=columns, frame="world")
            X = son.sdeint(sde, R[..., :columns].to(dtype), [0, 1], method=method, dt=1)[
                -1, ..., :p
            ]
            results.append(with_gradients(X, [a]))
        all_close(*results, 1e-12 if dtype == F64 else 1e-5)


@pytest.mark.parametrize("n", [3, 8])
def test_the_mean_of_spherical_brownian_motion(n):
    sde = equation(None, lambda t, X: 0.5, n=n, noise="isotropic", columns=1, state_dependent=False)
    x = son.sdeint(
        sde, torch.eye(n, 1).expand(20_000, n, 1), [0, 1], method="slem", dt=0.01, seed=0
    )[-1, ..., 0]
    close(x.mean(0), torch.eye(n)[0] * math.exp(-(n - 1) / 8), 0.008)
    close(x.norm(dim=-1), torch.ones(20_000), 1e-6)


def test_the_stationary_law_is_von_mises_fisher():
    pole = torch.tensor([[0, 0, 4.0]])
    sde = equation(
        lambda t, X: torch.linalg.cross(X[..., 0], pole) / 2,
        lambda t, X: 1,
        noise="isotropic",
        columns=1,
    )
    z = son.sdeint(
        sde, torch.eye(3)[:1].expand(20_000, 3), [0, 5], method="lie_weak2", dt=0.1, seed=0
    )[-1, :, 2]
    mean = 1 / math.tanh(4) - 1 / 4
    close(torch.stack([z.mean(), z.square().mean()]), [mean, 1 - mean / 2], 0.006)


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("noise", ["isotropic", "diagonal"])
@pytest.mark.parametrize("p", [1, 2])
def test_the_divergence_counts_only_what_moves_the_columns(p, noise, blind):
    a = torch.randn(10, dtype=F64, requires_grad=True)
    b = 0.5 if noise == "isotropic" else torch.full((10,), 0.5)
    sde = equation(
        lambda t, X: a * t,
        lambda t, X: b,
        5,
        lambda t, X: None,
        noise=noise,
        columns=p,
        state_dependent=not blind,
    )
    ts = torch.arange(9, dtype=F64) / 50
    Xs, kl = son.sdeint(sde, rotations(4, n=5)[..., :p], ts, dt=0.02, logqp=True, seed=0)
    Z, away = skews(a, 5) * ts[:-1].view(-1, 1, 1, 1), torch.eye(5) - Xs[:-1] @ Xs[:-1].mT
    expected = (Z - away @ Z @ away).square().sum((-2, -1)) / 2 / (2 * 0.25) * 0.02
    close(kl, expected.detach())
    close(*(torch.autograd.grad(x.sum(), a, retain_graph=True)[0] for x in (kl, expected)))


class Protein(son.SOnSDE):
    def __init__(self):
        super().__init__(3, "isotropic", rotations=-1, vector_dim=3)

    def drift(self, t, R, x):
        return self.mask[..., None] * son.vee(R), -self.mask[..., None] * (R @ x[..., None])[..., 0]

    def diffusion(self, t, R, x):
        return 0.3 * self.mask, 0.5 * self.mask


@pytest.mark.parametrize("method", ["stasp", "lie_heun", "lie_milstein"])
def test_one_equation_serves_every_length_with_a_vector_for_each_rotation(method):
    def drift(t, R, x):
        a, v = sde.drift(t, R, x.view(2, -1, 3))
        return a, v.flatten(1)

    def diffusion(t, R, x):
        b, v = (s[..., None].expand(2, -1, 3) for s in sde.diffusion(t, R, x))
        return b, v.flatten(1)

    sde, arguments = Protein(), {"ts": [0, 0.05], "dt": 0.01, "seed": 0, "method": method}
    for k in 1, 3, 7:
        sde.mask, R0, x0 = (
            (torch.rand(2, k) < 0.7).double(),
            rotations(2, k),
            torch.randn(2, k, 3, dtype=F64),
        )
        Rs, xs = son.sdeint(sde, (R0, x0), **arguments)
        flat = equation(drift, diffusion, rotations=k, vector_dim=3 * k)
        all_close((Rs, xs), son.sdeint(flat, (R0, x0.flatten(1)), **arguments))
        assert xs.shape == (2, 2, k, 3) and torch.equal(xs[-1][sde.mask == 0], x0[sde.mask == 0])


def least_energy(X, b, gap):
    """`|u|^2 / 2` for the least `u` that moves `X` as `gap` does, from the whole linear map."""
    moves = (basis(X.shape[-2]) @ X.unsqueeze(-3)).flatten(-2).mT
    u = torch.linalg.pinv(moves * b.unsqueeze(-2), rtol=1e-12) @ moves @ gap.unsqueeze(-1)
    return u.square().sum((-2, -1)) / 2


def with_constants(a, b, n, **options):
    return equation(lambda t, *y: a, lambda t, *y: b, n, lambda t, *y: None, **options)


@pytest.mark.parametrize(
    ("n", "p", "options"),
    [(2, 1, {}), (7, 1, {}), (6, 3, {}), (4, 3, {}), (4, 4, {}), (5, 1, {"compile": True})],
)
def test_the_divergence_for_unequal_scales(n, p, options):
    dim = n * (n - 1) // 2
    a = torch.randn(4, dim, dtype=F64, requires_grad=True)
    b = (0.1 + torch.rand(4, dim, dtype=F64)).requires_grad_()
    X0 = rotations(4, n=n)[..., :p].requires_grad_()
    sde = with_constants(a, b, n, columns=p)
    ts = torch.arange(6, dtype=F64) / 500
    Xs, kl = son.sdeint(sde, X0, ts, method="slem", dt=0.002, logqp=True, options=options)
    expected = least_energy(Xs[:-1], b, a) * 0.002
    inputs = [a, b, X0]
    close(kl, expected.detach())
    actual, right = (
        torch.autograd.grad(x.sum(), inputs, retain_graph=True) for x in (kl, expected)
    )
    all_close(actual, right, 1e-10)


@pytest.mark.parametrize(("dtype", "weakest"), [(F32, 1e-3), (F32, 1e-4), (F64, 1e-5)])
@pytest.mark.parametrize("noise", ["diagonal", "general"])
@pytest.mark.parametrize("p", [2, 3])
def test_the_gradient_of_the_divergence_for_very_unequal_scales(p, noise, dtype, weakest):
    """Every turn moves these frames, so the divergence is the sum of `t / (2 g^2)`."""
    g = torch.tensor([weakest, 0.1, 1], dtype=dtype, requires_grad=True)
    b = g.diag() if noise == "general" else g
    sde = with_constants(torch.ones(3), b, 3, columns=p, noise=noise, noise_dim=3)
    X0 = rotations(8, dtype=dtype)[..., :p]
    _, kl = son.sdeint(sde, X0, [0, 0.02], method="slem", dt=0.01, logqp=True, seed=0)
    (gradient,) = torch.autograd.grad(kl.mean(), g)
    close(gradient * g.detach() ** 3 / 0.02, -torch.ones(3), 1e-4)


@pytest.mark.filterwarnings("error")
def test_weak_noise_on_the_sphere_still_reaches_every_direction():
    a = torch.ones(3, dtype=F64)
    b = torch.tensor([1e-3, 1e-3, 1], dtype=F64)
    X0 = rotations(2000)[..., :1]
    sde = with_constants(a.float(), b.float(), 3, columns=1)
    _, kl = son.sdeint(sde, X0.float(), [0, 1e-3], method="slem", logqp=True, seed=0)
    close(kl[0] / (least_energy(X0, b, a) * 1e-3), torch.ones(2000), 1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(3,), (2, 3)])
def test_the_divergence_of_general_noise_on_spheres_compiles(shape):
    size = math.prod(shape)
    a = torch.randn(shape, dtype=F64, requires_grad=True)
    b = (torch.eye(size, dtype=F64) + torch.rand(size, size, dtype=F64) / 10).view(*shape, size)
    b.requires_grad_()
    count = shape[0] if len(shape) == 2 else None
    sde = with_constants(a, b, 3, columns=1, rotations=count, noise="general", noise_dim=size)
    X0 = rotations(4, *shape[:-1])[..., :1]
    results = []
    for options in {"compile": True}, {}:
        result = son.sdeint(sde, X0, [0, 0.02], dt=0.001, logqp=True, seed=0, options=options)
        results.append(with_gradients(result, [a, b]))
    all_close(*results, 1e-10)


@pytest.mark.parametrize("silent", [False, True])
def test_the_divergence_of_several_frames_and_a_vector(silent):
    a = torch.randn(3, 2, 6, dtype=F64)
    b = 0.1 + torch.rand(3, 2, 6, dtype=F64)
    if silent:  # as for padding
        a[0, 1] = 0
        b[0, 1] = 0
    rates = torch.tensor([[1.0, 0]])
    scales = torch.tensor([[0.5, 0]])
    sde = with_constants((a, rates), (b, scales), 4, columns=2, rotations=2, vector_dim=2)
    X0 = rotations(3, 2, n=4)[..., :2]
    ts = torch.tensor([[0, 0, 0], [0.01, 0.005, 0.002]], dtype=F64)
    _, kl = son.sdeint(sde, (X0, torch.zeros(2)), ts, method="slem", dt=0.01, logqp=True)
    close(kl[0], (least_energy(X0, b, a).sum(1) + 2) * ts[1])


def test_a_direction_on_the_sphere_that_the_noise_misses_is_reported():
    b = torch.tensor([1.0, 0, 0.5], dtype=F64)  # at the first axis, only the last moves anything
    sde = with_constants(torch.ones(3), b, 3, columns=1)
    with pytest.warns(UserWarning, match="KL divergence is infinite"):
        _, kl = son.sdeint(sde, torch.eye(3, 1, dtype=F64), [0, 0.01], dt=0.01, logqp=True)
    close(kl, [0.01 * 2])


@pytest.mark.parametrize("p", [1, 2])
def test_the_divergence_in_float32_takes_memory_of_the_order_of_its_coefficients(p):
    n = 32
    a = torch.randn(4, n * (n - 1) // 2, dtype=F64)
    b = torch.randn_like(a).exp() / 10
    X0 = rotations(4, n=n)[..., :p]
    sde = with_constants(a.float(), b.float(), n, columns=p)
    with torch.profiler.profile(profile_memory=True) as run:
        _, kl = son.sdeint(sde, X0.float(), [0, 1e-3], method="slem", logqp=True)
    assert max(event.self_cpu_memory_usage for event in run.events()) < 4 * p**2 * 4 * a.numel()
    close(kl[0] / (least_energy(X0, b, a) * 1e-3), torch.ones(4), 1e-5)


@pytest.mark.filterwarnings("error")
def test_a_graph_of_torch_compile_holds_the_divergence_or_hands_the_steps_back(monkeypatch):
    def solve(end, **options):
        X0 = rotations(2, n=4)[..., :1]
        return son.sdeint(
            sde, X0, [0, end], None, "slem", 0.01, logqp=True, seed=0, options=options
        )

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="eager"))
    a = torch.rand(6, dtype=F64)
    sde = equation(
        lambda t, X: a * (t < 0.2),
        lambda t, X: (1 - a) * (t < 0.2),
        4,
        lambda t, X: None,
        columns=1,
    )
    with plain_torch():
        all_close(solve(0.16, compile=True), solve(0.16))
        with pytest.warns(UserWarning, match="low rank"):
            all_close(solve(0.24, compile=True), solve(0.24))
