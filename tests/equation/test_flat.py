"""Plain torchsde SDEs, and the flat form of an `SOnSDE`."""

import pytest
import torch
import torchsde
from support import (
    COARSE,
    F64,
    METHODS,
    NOISES,
    TYPES,
    Flat,
    Recorded,
    Wavy,
    a_third_of,
    all_close,
    close,
    equation,
    identities,
    rotations,
    skews,
    with_gradients,
)

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)

TS = [0, 0.05, 0.1]


def plain_sde(sde_type, noise_type="general", **methods):
    methods = {name: staticmethod(method) for name, method in methods.items()}
    return type("Plain", (), {"noise_type": noise_type, "sde_type": sde_type, **methods})()


@pytest.mark.parametrize("sde_type", TYPES)
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("frame", ["body", "world"])
def test_flat_coefficients_include_the_pinning_drift(noise, sde_type, frame):
    sde, t = Wavy(4, noise, sde_type, frame=frame), torch.tensor(0.3, dtype=F64)
    y, v = rotations(5, n=4).flatten(1), torch.randn(5, sde.noise_dim, dtype=F64)
    for name in "fgh":
        close(getattr(sde, name)(t, y), getattr(Flat(sde), name)(t, y))
    close(sde.g_prod(t, y, v), (Flat(sde).g(t, y) @ v[..., None])[..., 0])


@pytest.mark.parametrize(("method", "noise", "sde_type"), a_third_of(METHODS, NOISES, TYPES))
def test_every_route_gives_the_same_path_and_gradients(method, noise, sde_type):
    """That includes the projection of a flat SDE, where geoopt's would double each increment."""
    sde, R0 = Wavy(3, noise, sde_type), rotations(2).requires_grad_()
    bm, inputs = Recorded.draw(16, 2, sde.noise_dim, 0.1), [R0, *sde.parameters()]
    expected = with_gradients(son.sdeint(sde, R0, TS, bm, method, 0.025), inputs)
    assert all(x.abs().max() > 0 for x in expected)
    for solve, form, y0 in [
        (torchsde.sdeint, sde, R0.flatten(1)),
        (torchsde.sdeint, Flat(sde), R0.flatten(1)),
        (torchsde.sdeint_adjoint, Flat(sde), R0.flatten(1)),
        (son.sdeint, Flat(sde), R0),
    ]:
        all_close(with_gradients(solve(form, y0, TS, bm, method, dt=0.025), inputs), expected)


@pytest.mark.parametrize("sde_type", TYPES)
@pytest.mark.parametrize("solve", [son.sdeint, torchsde.sdeint])
@torch.no_grad()
def test_every_way_to_write_a_torchsde_sde(sde_type, solve):
    sde, y0 = Wavy(3, "general", sde_type), rotations(4).flatten(1)
    f, g, bm = Flat(sde).f, Flat(sde).g, Recorded.draw(4, 4, 2, 0.1)
    expected = son.sdeint(sde, y0, TS, bm, "stasp", 0.025)

    def g_prod(t, y, v):
        return (g(t, y) @ v[..., None])[..., 0]

    def both(t, y):
        return f(t, y), g(t, y)

    def wrong(t, y):
        return 2 * f(t, y), 2 * g(t, y)

    for methods, names in [
        ({"f_and_g": both}, None),
        ({"f": f, "g_prod": g_prod}, None),
        ({"f_and_g_prod": lambda t, y, v: (f(t, y), g_prod(t, y, v))}, None),
        ({"mu": f, "sigma": g, "f_and_g": wrong}, {"drift": "mu", "diffusion": "sigma"}),
        ({"both": both}, {"drift_and_diffusion": "both"}),
    ]:
        close(
            solve(plain_sde(sde_type, **methods), y0, TS, bm, "stasp", 0.025, names=names), expected
        )


def test_scalar_noise_and_names_on_an_sonsde():
    sde, y0 = Wavy(3, "general", channels=1), rotations(4).flatten(1)
    scalar = plain_sde("ito", "scalar", f=Flat(sde).h, g=Flat(sde).g)
    expected = son.sdeint(scalar, y0, TS, dt=0.025, seed=0)
    for name in "h", "prior_drift":
        close(son.sdeint(sde, y0, TS, dt=0.025, seed=0, names={"drift": name}), expected)


@pytest.mark.parametrize("sde_type", TYPES)
def test_noise_that_is_not_tangent_is_projected_with_one_warning(sde_type):
    sde = plain_sde(sde_type, "diagonal", f=lambda t, y: 0 * y, g=lambda t, y: 0.3 + 0 * y)
    R0, bm = rotations(4), Recorded.draw(1, 4, 9, 0.01)
    with pytest.warns(UserWarning, match="not tangent") as caught:
        torchsde.sdeint(sde, R0.flatten(1), [0, 0.1], method="stasp")
    assert len(caught) == 1
    if sde_type == "ito":
        with pytest.warns(UserWarning, match="not tangent"):
            R = son.sdeint(sde, R0, [0, 0.01], bm, "slem", 0.01)[-1]
        A = 0.3 * bm.dW[0].view(4, 3, 3)
        tangent = (A - R0 @ A.mT @ R0) / 2  # the paper prints R^T A^T R, which is not tangent
        close(R, R0 @ torch.linalg.matrix_exp(R0.mT @ tangent))


def test_noise_that_is_tangent_only_at_the_start_is_noticed():
    E = skews(torch.eye(3, dtype=F64), 3).flatten(1).T
    sde = plain_sde("ito", "additive", f=lambda t, y: 0 * y, g=lambda t, y: E.expand(4, 9, 3))
    with pytest.warns(UserWarning, match="not tangent"):
        son.sdeint(sde, identities(4), [0, 0.5])


@pytest.mark.filterwarnings("ignore:.*not tangent")
@pytest.mark.parametrize(
    "method", ["stasp", "lie_milstein", pytest.param("lie_weak2", marks=pytest.mark.sweep)]
)
def test_logqp_takes_the_extra_channel_that_torchsde_needs_for_diagonal_noise(method):
    sde = plain_sde(
        "ito", "diagonal", f=lambda t, y: y.cos(), h=lambda t, y: y, g=lambda t, y: 2 + y
    )
    y0, wide = rotations(2).flatten(1), Recorded.draw(40, 2, 10, 0.1)
    results = [
        torchsde.sdeint(sde, y0, TS, bm, method, 0.005, logqp=True)
        for bm in (wide, Recorded(wide.dW[..., :9], 0.1))
    ]
    all_close(*results)


def test_faults_are_named():
    y0, zero = identities(4).flatten(1), lambda t, y: 0 * y
    with pytest.raises(ValueError, match=r"`g` .* \(4, 9\) here, but `g` gave \(4, 1\)"):
        son.sdeint(plain_sde("ito", "diagonal", f=zero, g=lambda t, y: y[:, :1]), y0, TS)
    with pytest.raises(ValueError, match="Pass `bm`"):
        son.sdeint(plain_sde("ito", f=zero, g_prod=zero), y0, TS)
    with pytest.raises(ValueError, match="must define"):
        son.sdeint(plain_sde("ito", f=zero), y0, TS)
    with pytest.raises(ValueError, match="8 is not such a square"):
        torchsde.sdeint(plain_sde("ito", f=zero, g=zero), y0[:, :8], TS, method="stasp")
    with pytest.raises(ValueError, match="'mu'"):
        son.sdeint(equation(zero), y0, TS, names={"drift": "mu"})
