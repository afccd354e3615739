import pytest
import torch

from torchsde_son._kernels import runtime


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["kernels", "plain"])
def path(request, monkeypatch):
    """Runs a test through the kernels, and again through plain torch."""
    monkeypatch.setattr(runtime, "enabled", request.param == "kernels")
