"""The pendulum's films follow their recipe, and its model is a latent SDE that learns from them."""

import importlib
import re

import numpy as np
import pytest
import torch
from scripts import DATA, EXAMPLES, numbers
from support import close

import torchsde_son as son

SAMPLE = DATA.parent / "pendulum" / "sample.npz"


@pytest.fixture
def data(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module("pendulum_data")


@pytest.fixture
def model(data):
    return importlib.import_module("pendulum_model")


def angles_of(films):
    return np.arctan2(*films.targets.double().numpy().transpose(2, 0, 1))


def test_the_pendulum_has_its_gravity_and_its_kicks(data):
    angles = data.swing(200, np.random.default_rng(0))
    rates = np.diff(angles) / 0.01
    pull = -29.43 * np.sin(angles[:, 1:-1]) - 0.1 * (rates[:, 1:] + rates[:, :-1]) / 2
    kicks = np.diff(rates) - 0.01 * pull
    assert kicks.std() == pytest.approx(0.1, rel=0.02)
    assert abs(np.corrcoef(kicks.ravel(), pull.ravel())[0, 1]) < 0.03


@pytest.mark.skipif(not SAMPLE.is_file(), reason="../shared/data/pendulum is absent")
def test_films_are_like_the_published_generators(data):
    theirs = data.read(SAMPLE)
    clear = (theirs.index < 5).numpy()
    drawn = data.draw(angles_of(theirs)[clear])
    assert np.abs(drawn.astype(int) - theirs.images.numpy()[clear]).max() <= 1

    def deciles_of_brightness(films):
        return films.images.float().mean((2, 3)).quantile(torch.linspace(0.1, 0.9, 9))

    close(deciles_of_brightness(data.generate(400, seed=0)), deciles_of_brightness(theirs), 8)


def test_augmented_films_still_show_their_targets(data):
    films = data.generate(40, seed=0)
    before = [x.clone() for x in films]
    changed = data.augment(films)
    assert all(torch.equal(x, y) for x, y in zip(films, before, strict=True))
    assert 5 < (changed.targets != films.targets).flatten(1).any(1).sum() < 35
    clear = ((films.index < 5) & (changed.images.float().mean((2, 3)) < 100)).numpy()
    expected = data.draw(angles_of(changed)[clear]).astype(float)
    assert np.abs(changed.images.numpy()[clear] - expected).mean((1, 2)).max() < 4


def test_a_velocity_moves_a_point_by_its_tangent_part(model):
    X = son.Haar(16, columns=1).sample((3,))
    v = torch.randn(3, 16, 1)
    close(son.hat(model.coordinates(v[..., 0], X)) @ X, v - X * (X.mT @ v), 1e-5)


def test_it_learns_saves_and_scores_a_file(run, data, model, tmp_path):
    """A solve that did not compile would warn, and warnings are errors here."""
    output = run("pendulum", "--quick")
    constant_mean = 431
    assert float(output.split()[-1]) < constant_mean / 2
    assert 80 < numbers(output, "all targets")[0] < 97  # calibrated and scored on 64 films each

    saved = re.search(r"Saved (.*\.pt)", output)[1]
    films = data.generate(64, seed=2)  # those that the quick run held out
    index = films.index.to(torch.uint8)
    np.savez(tmp_path / "films.npz", images=films.images, targets=films.targets, index=index)
    assert run("pendulum", tmp_path / "films.npz", "--load", saved) == output.split("\n", 1)[1]

    # A forecast is the prior's alone: it reads neither the later frames nor the control.
    latent = model.LatentSDE()
    latent.load_state_dict(torch.load(saved))
    hidden = films.images.masked_fill((films.index >= 50)[..., None, None], 0)
    forecasts = []
    for images in films.images, hidden:
        torch.manual_seed(0)
        with torch.no_grad():
            law, kl = latent(images, films.index, torch.full((64,), 50))
        forecasts.append(law.mean)
    close(*forecasts, 1e-5)
    assert (kl > 0).all()
    motion = latent.motion
    X = son.Haar(16, columns=1).sample((64,))
    close(motion.drift(0.505, X), motion.prior_drift(0.505, X), 1e-6)
    assert (motion.drift(0.495, X) - motion.prior_drift(0.495, X)).abs().max() > 0.01


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda arrays: arrays.pop("index"), "must hold images, targets and index"),
        (lambda arrays: arrays.update(images=arrays["images"] / 255), "must be uint8"),
        (lambda arrays: arrays.update(targets=arrays["targets"][..., 0]), "(N, T, 2)"),
        (lambda arrays: arrays.update(index=arrays["index"] + 100), "from 0 to 99"),
        (lambda arrays: arrays.update(index=arrays["index"][:, ::-1]), "rising order"),
        (lambda arrays: arrays.update(targets=arrays["targets"].astype(str)), "real numbers"),
        (lambda arrays: arrays.update(targets=arrays["targets"] * 1j), "real numbers"),
        (lambda arrays: arrays.update(index=arrays["index"].astype(object)), "no plain arrays"),
    ],
)
def test_a_file_in_another_format_is_refused(refused, data, tmp_path, change, message):
    arrays = {name: x.numpy() for name, x in data.generate(2, seed=0)._asdict().items()}
    change(arrays)
    np.savez(tmp_path / "films.npz", **arrays)
    assert message in refused("pendulum", tmp_path / "films.npz")


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_a_damaged_file_is_refused(refused, data, tmp_path, save):
    path = tmp_path / "films.npz"
    save(path, **data.generate(2, seed=0)._asdict())
    content = bytearray(path.read_bytes())
    content[200] ^= 255
    path.write_bytes(content)
    assert "is damaged" in refused("pendulum", path)


def test_films_without_a_second_half_have_no_forecast(data, capsys):
    example = importlib.import_module("pendulum")
    early = data.Films(*(x[:, :5] for x in data.generate(2, seed=0)))
    example.report(example.WithoutSDE(), early)
    output = capsys.readouterr().out
    assert "no frame lies in it" in output
    assert "nan" not in output
    assert float(output.split()[-1]) > 0


def test_files_that_are_missing_or_something_else_are_refused(refused, tmp_path):
    notes = tmp_path / "notes.txt"
    notes.write_text("no model")
    assert "is no .npz file" in refused("pendulum", notes)
    assert "is not a saved model" in refused("pendulum", "--quick", "--load", notes)
    assert "cannot be read" in refused("pendulum", "--quick", "--load", tmp_path / "absent.pt")
