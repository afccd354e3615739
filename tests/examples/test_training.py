"""The quick mode of each example that trains learns something that a baseline does not."""

import math
import re
import subprocess
import sys

import pytest
from scripts import DATA, EXAMPLES, needs_data, numbers


@pytest.mark.sweep
def test_coefficients_are_recovered(run):
    output = run("recover_coefficients", "--quick")
    for name in "drift", "diffusion":
        learned, best_constant = numbers(output, name)
        assert learned < best_constant / 2


def test_the_diffusion_model_comes_near_the_true_law(run):
    _, model, truth, *_ = numbers(run("diffusion_model", "--quick"), "16 modes")
    uniform = -math.log(8 * math.pi**2)
    assert truth == pytest.approx(0.92, abs=0.2)
    assert truth - model < (truth - uniform) / 10


@pytest.mark.sweep
@needs_data
def test_the_latent_model_beats_the_spline(run):
    output = run("latent_rotation", "--quick", "--data", DATA, "--fit", "07")
    ours, _, spline, inside = numbers(output, "held out")
    assert ours < spline
    assert 80 <= inside <= 97


@needs_data
@pytest.mark.sweep
def test_the_latent_model_starts_as_a_spline_and_scores_again_from_its_file(run, two_updates):
    output = run("latent_rotation", "--quick", "--data", DATA, "--fit", "07")
    ours, _, spline, _ = numbers(output, "held out")
    assert spline == pytest.approx(4.07, abs=0.01)
    assert ours == pytest.approx(spline, rel=0.1)
    saved = re.search(r"Saved (.*\.pt)", output)[1]
    again = run("latent_rotation", "--load", saved, "--data", DATA)
    assert numbers(again, "held out") == numbers(output, "held out")


@needs_data
def test_the_filter_beats_vqf_on_fast_turns(run):
    output = run("attitude_filter", "--quick", "--data", DATA, "--fit", "07")
    ours, vqf, *_ = numbers(output, "held out")
    assert ours < vqf == pytest.approx(1.49, abs=0.01)


@needs_data
def test_a_file_that_is_no_saved_model_is_refused(refused, tmp_path):
    file = tmp_path / "notes.pt"
    file.write_text("no model")
    assert "is not a saved" in refused("attitude_filter", "--load", file, "--data", DATA)


@pytest.mark.parametrize("name", ["latent_rotation", "attitude_filter"])
def test_missing_data_points_to_the_download(refused, tmp_path, name):
    assert "github.com/dlaidig/broad" in refused(name, "--data", tmp_path)


def test_the_distributed_example_runs_alone(run):
    _, first, last = numbers(run("distributed", "--quick"), "rank 0")
    assert last < first / 4


@pytest.mark.sweep
def test_the_distributed_example_runs_under_torchrun(tmp_path):
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    command += ["--local-addr=127.0.0.1", EXAMPLES / "distributed.py", "--quick", "--out", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert numbers(result.stdout, "Correlation") == pytest.approx([0], abs=0.06)
    assert numbers(result.stdout, "weights") == [0]
