import os

import pytest
import torch

from torchsde_son._compiler.native import gate

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["kernels", "plain"])
def path(request, monkeypatch):
    """Runs a test through the kernels, and again through plain torch."""
    monkeypatch.setattr(gate, "enabled", request.param == "kernels")
