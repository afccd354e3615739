"""What users stored with earlier releases. Each file in `released/` is named for its commit."""

import io
import pickle
from pathlib import Path

import pytest
import torch
from support import close

import torchsde_son as son

FOLDER = Path(__file__).parent / "released"
BUILT = {
    "plain": lambda: son.NeuralSDE(3, 8),
    "deep": lambda: son.NeuralSDE(4, 8, 2, "general", "stratonovich", noise_dim=2, time_input=True),
    "brownian": lambda: son.BrownianMotion(3, torch.nn.Parameter(torch.tensor(0.0))),
    "flow": lambda: son.NoisyGradientFlow(4),
}


def weights(commit):
    return torch.load(FOLDER / f"{commit}-weights.pt")


def objects(commit):
    return torch.load(FOLDER / f"{commit}-objects.pt", weights_only=False)


@pytest.mark.parametrize("name", BUILT)
def test_weights_and_whole_models_give_their_results(name):
    stored = weights("202bbed")[name]
    rebuilt = BUILT[name]()
    rebuilt.load_state_dict(stored["state_dict"])
    for sde in rebuilt, objects("202bbed")["models"][name]:
        close(son.sdeint(sde, stored["y0"], [0, 0.5], dt=0.01, seed=3)[-1], stored["end"], 5e-6)


def test_a_manifold_parameter_and_a_law():
    stored = objects("202bbed")
    assert type(stored["start"].manifold) is son.SpecialOrthogonal
    assert stored["start"].manifold.check_point_on_manifold(stored["start"])
    law = stored["law"]
    R = law.rsample((4,))
    close(law.log_prob(R), son.IGSO3(law.loc, law.variance).log_prob(R), 0)


def resumed(neural, stored):
    integrator = son.Integrator(neural, stored["R"], dt=0.01, method="slem")
    integrator.load_state_dict(stored["integrator"])
    return integrator


def test_an_integrator_goes_on_from_its_state_dict():
    stored = weights("7c62881")
    neural = son.NeuralSDE(3, 8, context_dim=2)
    neural.load_state_dict(stored["neural"])
    neural.context = stored["context"]
    close(resumed(neural, stored).step_to(0.3), stored["end"], 5e-6)


def test_a_pickled_integrator_goes_on():
    close(objects("7c62881")["integrator"].step_to(0.3), weights("7c62881")["end"], 5e-6)


def test_a_pickled_equation_keeps_its_weights_and_its_context():
    stored = weights("7c62881")
    neural = objects("7c62881")["neural"]
    close(resumed(neural, stored).step_to(0.3), stored["end"], 5e-6)


def test_a_signal_takes_its_state_dict():
    stored = weights("7c62881")
    signal = son.Signal(stored["stamps"], torch.nn.Parameter(torch.zeros(4, 3)), "linear")
    signal.load_state_dict(stored["signal"])
    close(signal(0.3), stored["signals_at"]["linear"], 1e-6)


@pytest.mark.parametrize("name", ["hold", "linear", "cubic"])
def test_pickled_signals_give_their_values(name):
    signal = objects("7c62881")["signals"][name]
    close(signal(0.3), weights("7c62881")["signals_at"][name], 1e-6)


@pytest.mark.parametrize("name", ["haar", "igso3", "wrapped"])
def test_pickled_laws_give_their_densities_and_draw(name):
    stored = weights("7c62881")
    law = objects("7c62881")["laws"][name]
    expected = stored["log_probs"][name]
    torch.testing.assert_close(law.log_prob(stored["R"].flip(0)), expected, rtol=1e-5, atol=1e-5)
    assert law.log_prob(law.sample((2,))).isfinite().all()


@pytest.mark.parametrize(
    ("module", "names"),
    [
        ("_geometry.algebra", "hat vee"),
        ("_geometry.logarithm", "log"),
        ("_geometry.retractions", "cayley exp tasp"),
        ("_models.igso3", "IGSO3"),
        ("_sde.base", "SOnSDE"),
        ("_sdeint", "sdeint sdeint_adjoint"),
        ("_solvers.euler", "STaSP SLEM CayleyEM"),
        ("_solvers.heun", "LieHeun"),
        ("_solvers.milstein", "LieMilstein"),
        ("_solvers.weak2", "LieWeak2"),
    ],
)
def test_every_public_name_is_found_where_a_pickle_looks(module, names):
    for name in names.split():
        found = pickle.Unpickler(io.BytesIO()).find_class(f"torchsde_son.{module}", name)
        assert found is getattr(son, name)
