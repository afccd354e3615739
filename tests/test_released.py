"""What users stored with the first release."""

import io
import pickle

import pytest
import torch
from scripts import ROOT
from support import close

import torchsde_son as son

FOLDER = ROOT.parent / "shared" / "released"
needs_files = pytest.mark.skipif(not FOLDER.is_dir(), reason="../shared/released is absent")
BUILT = {
    "plain": lambda: son.NeuralSDE(3, 8),
    "deep": lambda: son.NeuralSDE(4, 8, 2, "general", "stratonovich", noise_dim=2, time_input=True),
    "brownian": lambda: son.BrownianMotion(3, torch.nn.Parameter(torch.tensor(0.0))),
    "flow": lambda: son.NoisyGradientFlow(4),
}


@needs_files
@pytest.mark.parametrize("name", BUILT)
def test_weights_and_whole_models_give_their_results(name):
    stored, model = torch.load(FOLDER / "202bbed-weights.pt")[name], BUILT[name]()
    model.load_state_dict(stored["state_dict"])
    for sde in model, torch.load(FOLDER / "202bbed-objects.pt", weights_only=False)["models"][name]:
        close(son.sdeint(sde, stored["y0"], [0, 0.5], dt=0.01, seed=3)[-1], stored["end"], 5e-6)


@needs_files
def test_a_manifold_parameter_and_a_law():
    stored = torch.load(FOLDER / "202bbed-objects.pt", weights_only=False)
    assert type(stored["start"].manifold) is son.SpecialOrthogonal
    law, R = stored["law"], stored["law"].rsample((4,))
    close(law.log_prob(R), son.IGSO3(law.loc, law.variance).log_prob(R), 0)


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
