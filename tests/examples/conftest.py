import runpy
import sys

import matplotlib.pyplot as plt
import pytest
import torch
import tqdm
from scripts import EXAMPLES


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs an example as a script, checks that it drew, and returns what it printed."""
    monkeypatch.syspath_prepend(EXAMPLES)
    plt.switch_backend("agg")

    def run(name, *args, pictures=1):
        monkeypatch.setattr(sys, "argv", [name, *map(str, args), "--out", str(tmp_path / "out")])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        files = (tmp_path / "out").glob(f"{name}*.png")
        assert [file.read_bytes()[:4] for file in files] == [b"\x89PNG"] * pictures
        return capsys.readouterr().out

    dtype = torch.get_default_dtype()
    yield run
    torch.set_default_dtype(dtype)
    plt.close("all")


@pytest.fixture
def two_updates(monkeypatch):
    """Cuts an example's training short."""
    trange = tqdm.trange
    monkeypatch.setattr(tqdm, "trange", lambda steps, **options: trange(2, **options))


@pytest.fixture
def refused(run, capsys):
    """Runs an example that must stop with a usage error, and returns the message."""

    def refused(name, *args):
        with pytest.raises(SystemExit) as stop:
            run(name, *args)
        assert stop.value.code == 2
        return capsys.readouterr().err

    return refused
