"""The gyroscope examples, on synthetic trials with known answers and on BROAD."""

import re

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from scripts import DATA, needs_data, numbers

WINDOW = 1428
RATE = 2000 / 7


def smooth_rates(windows, seed):
    """Rates of several rad/s about an axis that keeps changing."""
    rng = np.random.default_rng(seed)
    t = np.arange(windows * WINDOW + 1)[:, None, None] / RATE
    frequencies = rng.uniform(0.05, 1.5, (3, 4))
    phases = rng.uniform(0, 1, (3, 4))
    return 2 * np.sin(2 * np.pi * (frequencies * t + phases)).sum(-1)


def orientations(rates):
    """The path `R <- R exp(hat(rates[k]) dt)`, by SciPy and NumPy alone."""
    path = [Rotation.from_rotvec([0.3, -1.0, 2.0]).as_matrix()]
    for step in Rotation.from_rotvec(rates[:-1] / RATE).as_matrix():
        path.append(path[-1] @ step)
    return Rotation.from_matrix(np.array(path))


def trial(gyr, reference):
    return {
        "imu_gyr": gyr,
        "opt_quat": reference.as_quat()[:, [3, 0, 1, 2]],
        "movement": np.ones(len(gyr), dtype=bool),
        "sampling_rate": RATE,
    }


def exact_trial(windows):
    rates = smooth_rates(windows, seed=0)
    return trial(rates, orientations(rates))


def write(path, fields):
    with h5py.File(path, "w") as file:
        for key, value in fields.items():
            (file.attrs if key == "sampling_rate" else file)[key] = value
    return path


def test_raw_is_exact_for_a_perfect_gyroscope(run, tmp_path):
    output = run("gyroscope_raw", write(tmp_path / "exact.hdf5", exact_trial(2)))
    assert numbers(output, "exact ") == [2, 0]


def test_raw_error_is_the_bias_times_the_duration(run, tmp_path):
    rates = smooth_rates(2, seed=0) * [0, 0, 1]
    gyr = rates + np.array([0, 0, 0.01])
    write(tmp_path / "31_biased.hdf5", trial(gyr, orientations(rates)))
    output = run("gyroscope_raw", "31", "32", "--quick", "--data", tmp_path)
    expected = np.degrees(0.01 * WINDOW / RATE)
    assert numbers(output, "31_biased") == pytest.approx([2, expected], abs=0.005)


def test_only_usable_windows_count(run, tmp_path):
    fields = exact_trial(7)
    fields["opt_quat"][10 : WINDOW - 10] = np.nan  # inside window 0, which stays
    fields["opt_quat"][2 * WINDOW] = np.nan  # the end of window 1 and the start of window 2
    fields["movement"][3 * WINDOW + 700] = False
    fields["imu_gyr"][4 * WINDOW + 700] = np.nan
    fields["opt_quat"][7 * WINDOW] = 0
    fields["opt_quat"][5 * WINDOW] *= -1  # the same rotation, so window 5 stays
    output = run("gyroscope_raw", write(tmp_path / "gaps.hdf5", fields))
    assert numbers(output, "gaps ") == [2, 0]


def test_two_updates_of_the_model_begin_to_find_a_lag(run, tmp_path, two_updates):
    lag = 2
    for seed, name in enumerate(["first", "second"]):
        rates = smooth_rates(2, seed)
        fields = trial(np.roll(rates, lag, axis=0), orientations(rates))
        write(tmp_path / f"{name}.hdf5", fields)
    output = run("gyroscope_model", "second", "--fit", "first", "--data", tmp_path, "--quick")
    # The model starts at no lag, and each of Adam's first steps is about 0.17 samples.
    assert 0.2 < numbers(output, "lag:")[1] < lag
    raw, model, *_ = numbers(output, "held out")
    assert model < raw


@pytest.mark.sweep
def test_model_recovers_a_known_sensor(run, tmp_path):
    gain = np.eye(3) + np.array([[4, -2, 0], [1, -3, 2], [0, 3, 2]]) / 1000
    bias, lag, noise, jitter = np.array([0.005, -0.004, 0.002]), 2, 0.002, 0.001
    # The region leaves out the error of the fit, so the trials are long enough to make that small.
    for seed, name in enumerate(["first", "second"]):
        rng, rates = np.random.default_rng(seed), smooth_rates(96, seed)
        gyr = np.roll((rates + bias) @ np.linalg.inv(gain).T, lag, axis=0)
        truth = orientations(rates + noise * RATE**0.5 * rng.normal(size=rates.shape))
        fields = trial(gyr, truth * Rotation.from_rotvec(jitter * rng.normal(size=rates.shape)))
        fields["opt_quat"][WINDOW + 200 : WINDOW + 400] = np.nan
        fields["movement"][-2 * lag :] = False  # where the roll has cut the signal
        write(tmp_path / f"{name}.hdf5", fields)
    options = "--data", tmp_path, "--quick", "--gain-spread", 0  # both trials have one gain
    output = run("gyroscope_model", "second", "--fit", "first", *options)

    assert numbers(output, "lag:")[1] == pytest.approx(lag, abs=0.1)
    assert numbers(output, "bias:") == pytest.approx(bias, abs=0.001)
    assert numbers(output, "gain:") == pytest.approx(gain.ravel(), abs=0.001)
    floor, growth, jolt = numbers(output, "noise:")
    sizes = [1, *(np.sqrt((x**2).sum(1).mean()) for x in (gyr, np.diff(gyr, axis=0)))]
    assert np.linalg.norm(np.multiply([floor, growth, jolt], sizes)) == pytest.approx(noise, 0.25)
    raw, model, _, _, windows, _, inside, references, _ = numbers(output, "held out")
    unavoidable = np.degrees(np.sqrt(3 * (noise**2 * WINDOW / RATE + 2 * jitter**2)))
    assert raw > 4 * unavoidable
    assert model == pytest.approx(unavoidable, rel=0.25)
    assert (windows, references) == (95, 95 * 28 - 4)  # four references fall in the gap
    assert 0.80 <= inside / references <= 0.97


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda fields: fields.pop("opt_quat"), "lacks opt_quat"),
        (lambda fields: fields.pop("sampling_rate"), "lacks sampling_rate"),
        (lambda fields: fields.update(sampling_rate=0), "one positive sampling_rate"),
        (lambda fields: fields.update(sampling_rate="fast"), "not an HDF5 file of numbers"),
        (lambda fields: fields.update(imu_gyr=fields["imu_gyr"].T), "has (3, 1429), (1429, 4)"),
        (lambda fields: fields["movement"].fill(False), "no usable window"),
        (lambda fields: fields["opt_quat"].fill(np.nan), "no usable window"),
        (
            lambda fields: fields.update(trial(np.zeros((99, 3)), Rotation.identity(99))),
            "has 99 samples, but one window needs 1429",
        ),
    ],
)
def test_a_bad_trial_is_named_with_its_fault(refused, tmp_path, damage, message):
    fields = exact_trial(1)
    damage(fields)
    error = refused("gyroscope_raw", write(tmp_path / "bad.hdf5", fields))
    assert "bad.hdf5" in error
    assert message in error


@pytest.mark.parametrize("name", ["gyroscope_raw", "gyroscope_model"])
def test_a_missing_or_foreign_file_points_to_the_download(refused, tmp_path, name):
    page = tmp_path / "page.hdf5"
    page.write_text("<!DOCTYPE html>")
    for args, message in [
        (["--data", tmp_path / "absent"], "There is no file"),
        ([tmp_path / "absent.hdf5"], "There is no file"),
        ([page, *(["--fit", page] if name == "gyroscope_model" else [])], "not an HDF5 file"),
    ]:
        error = refused(name, *args)
        assert message in error
        assert "https://github.com/dlaidig/broad" in error


def test_an_ambiguous_number_is_refused(refused, tmp_path):
    for name in ("05_a.hdf5", "05_b.hdf5"):
        (tmp_path / name).touch()
    assert "05_a.hdf5, 05_b.hdf5" in refused("gyroscope_raw", "5", "--data", tmp_path)


def test_fitting_needs_one_sampling_rate(refused, tmp_path):
    fast = write(tmp_path / "fast.hdf5", exact_trial(1))
    slow = write(tmp_path / "slow.hdf5", exact_trial(1) | {"sampling_rate": 100})
    assert "slow.hdf5 has 100 Hz" in refused("gyroscope_model", fast, "--fit", fast, slow)


@needs_data
def test_raw_row_of_broad(run):
    output = run("gyroscope_raw", "--data", DATA)
    for name, expected in {"02_": 1.60, "07_": 4.52, "09_": 5.07}.items():
        assert numbers(output, f"{name}undisturbed")[1] == pytest.approx(expected, abs=0.05)


@pytest.mark.sweep
@needs_data
def test_quick_model_halves_the_error_on_held_out_trials(run):
    output = run("gyroscope_model", "09", "10", "15", "--quick", "--data", DATA)
    for name, expected in {"09_": 5.07, "10_": 1.02, "15_": 2.95}.items():
        assert re.search(rf"^held out .* {name}undisturbed", output, re.MULTILINE)
        raw, model, *_ = numbers(output, f"{name}undisturbed")
        assert raw == pytest.approx(expected, abs=0.05)
        assert model <= (0.55 if name == "09_" else raw / 2)
    assert 80 <= numbers(output, "Mean share")[0] <= 97
