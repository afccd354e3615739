"""Kernels are compiled once, both caches are bounded, and a failure costs only one kernel."""

import gc
import os
import weakref

import pytest
import torch
from support import F32, close, skews

import torchsde_son as son
from torchsde_son._compiler.native import build, cache, loading
from torchsde_son._compiler.native.signature import Reads, Signature, Writes, declares
from torchsde_son._kernels import maps
from torchsde_son._kernels.programs import small


@declares(lambda factor: Signature({"x": Reads(("batch",)), "y": Writes(("batch",))}, cost=0))
def scale(args, factor):
    for i in args.items(args.batch):
        args.y[i] = args.x[i] * factor


def scaling(factor):
    """The kernel, after a check that it works."""
    kernel = loading.compile_kernel(scale, F32, factor)
    (y,), _ = kernel(torch.arange(3.0))
    close(y, [0, factor, 2 * factor], 0)
    return kernel


@pytest.fixture
def compiled(monkeypatch, tmp_path):
    """Starts from an empty cache in `tmp_path`, and lists the factors that LLVM compiles for."""
    factors = []
    object_code = build._object_code

    def noted(program, itemsize, fixed):
        factors.extend(fixed)
        return object_code(program, itemsize, fixed)

    monkeypatch.setattr(build, "_object_code", noted)
    monkeypatch.setenv("TORCHSDE_SON_CACHE", str(tmp_path))
    return factors


def test_kernels_compile_once_and_survive_a_damaged_cache(compiled, tmp_path):
    scaling(2)
    scaling(2)
    assert compiled == [2]
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    scaling(2)
    assert compiled == [2, 2]


def test_no_writable_folder_is_needed(compiled, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("TORCHSDE_SON_CACHE", str(tmp_path / "file" / "cache"))
    scaling(2)
    assert compiled == [2]


def test_code_that_cannot_be_read_is_not_cached(compiled, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_SOURCES", ("_absent",))
    scaling(2)
    assert list(tmp_path.iterdir()) == []


def test_the_disk_keeps_the_most_recently_used_and_spares_other_files(
    compiled, tmp_path, monkeypatch
):
    scaling(3)
    (first,) = tmp_path.iterdir()
    scaling(5)
    (second,) = set(tmp_path.iterdir()) - {first}
    foreign = tmp_path / ("0" * 32)
    foreign.write_bytes(bytes(10**5))
    for age, file in enumerate([foreign, first, second]):
        os.utime(file, (age, age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * first.stat().st_size)

    scaling(3)  # which is now the last to have been used
    scaling(7)
    assert [file.exists() for file in (foreign, first, second)] == [True, True, False]
    assert compiled == [3, 5, 7]


def test_a_dropped_kernel_frees_its_code_but_not_while_it_is_held(compiled, monkeypatch):
    monkeypatch.setattr(loading, "_MOST_LOADED", 2)
    load = loading.loader(lambda dtype, factor: scaling(factor))
    held = load(F32, 2)
    engine = weakref.ref(held._owner)
    assert load(F32, 2) is held
    load(F32, 3)
    load(F32, 4)
    gc.collect()
    close(held(torch.ones(1))[0][0], [2], 0)
    del held
    gc.collect()
    assert engine() is None


def test_a_kernel_that_cannot_be_built_costs_only_itself(monkeypatch):
    def broken(args, n, kind):
        raise RuntimeError("no such instruction")

    monkeypatch.setitem(small.MAPS, "retract", small.retract._replace(write=broken))
    monkeypatch.setattr(maps, "_kernel", loading.loader(maps._kernel.__wrapped__.__wrapped__))
    Z = skews(0.5 * torch.randn(4, 3), 3).requires_grad_()
    with pytest.warns(UserWarning, match="kernel `broken`.*no such instruction"):
        R = son.exp(Z)
    close(R, torch.linalg.matrix_exp(Z), 1e-6)
    close(son.exp(Z), R, 0)  # without a second warning
    assert maps.launch("shed_rounding", [R.detach()], twin=None) is not None
