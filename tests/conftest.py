import collections
import math
import os
import random

import pytest
import torch

from torchsde_son._compiler.native import gate

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave all but a fixed quarter of the cases of each `sampled` test to the sweep."""
    tests = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("sampled") and not item.get_closest_marker("sweep"):
            tests[item.nodeid.partition("[")[0]].append(item)
    for name, cases in tests.items():
        random.Random(name).shuffle(cases)
        for item in cases[math.ceil(len(cases) / 4) :]:
            item.add_marker("sweep")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["kernels", "plain"])
def path(request, monkeypatch):
    """Runs a test through the kernels, and again through plain torch."""
    monkeypatch.setattr(gate, "enabled", request.param == "kernels")
