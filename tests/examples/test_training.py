"""The quick mode of each example that trains learns something that a baseline does not."""

import subprocess
import sys

import pytest
from scripts import DATA, EXAMPLES, needs_data, numbers


def test_coefficients_are_recovered(run):
    output = run("recover_coefficients", "--quick")
    for name in "drift", "diffusion":
        learned, best_constant = numbers(output, name)
        assert learned < best_constant / 2


def test_the_diffusion_model_comes_near_the_data(run):
    output = run("diffusion_model", "--quick")
    assert numbers(output, "samples")[0] < numbers(output, "uniform")[0] / 2


@needs_data
def test_the_latent_model_fills_gaps_on_the_group(run):
    output = run("latent_rotation", "--quick", "--data", DATA)
    ours, euler, slerp = (numbers(output, name) for name in ("on SO(3)", "Euler", "SLERP"))
    assert ours[0] < slerp[0]
    assert ours[-1] < 1e-5 < euler[-1]


def test_the_latent_model_points_to_the_download(refused, tmp_path):
    assert "github.com/dlaidig/broad" in refused("latent_rotation", "--data", tmp_path)


def test_the_distributed_example_runs_alone(run):
    _, first, last = numbers(run("distributed", "--quick"), "rank 0")
    assert last < first / 4


def test_the_distributed_example_runs_under_torchrun(tmp_path):
    command = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    command += ["--local-addr=127.0.0.1", EXAMPLES / "distributed.py", "--quick", "--out", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    assert numbers(result.stdout, "Correlation") == pytest.approx([0], abs=0.06)
    assert numbers(result.stdout, "weights") == [0]
