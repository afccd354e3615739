"""The package in unusual processes: forked, zipped, without LLVM, or with another torch."""

import os
import py_compile
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchsde_son as son
from torchsde_son._compat import torch_private
from torchsde_son._compiler.native import flags

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="the checks fork")

PACKAGE = Path(son.__file__).parent
SOURCE = Path(torch_private.__file__).read_text("utf-8")
PRIVATE_NAMES = re.findall(r'_find\(\s*"([\w.]+:[\w.]+)"', SOURCE)
PRIVATE_NAMES.remove("torch._C:DisableTorchFunction")  # it only stands in for another
COMMON_NAMES = [  # one that has a stand-in, one that kernels need, and one that recording needs
    "torch._C:_dynamo.guards._empty_strided_cpu",
    "torch._C:_len_torch_dispatch_stack",
    "torch._C:_push_on_torch_dispatch_stack",
]


def run(check, *arguments, **variables):
    """What a function of `processes.py` prints."""
    command = [sys.executable, Path(__file__).with_name("processes.py"), check, *arguments]
    environment = os.environ | {"TORCHSDE_SON_KERNELS": "1"} | variables
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-4000:]
    return result.stdout


def test_a_forked_worker_finishes():
    run("forks")


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(COMMON_NAMES, id="common"),
        pytest.param(PRIVATE_NAMES, id="all", marks=pytest.mark.sweep),
    ],
)
def test_a_missing_private_name_costs_one_warning_and_no_result(names):
    assert set(COMMON_NAMES) <= set(PRIVATE_NAMES)
    run("private_names", *names)


def test_every_private_name_is_looked_up_and_none_is_assumed():
    assert re.findall(r'(?<![\w"`])torch(?:\.\w+)*\._[a-zA-Z]\w*', SOURCE) == []


@pytest.mark.sweep
def test_archives_and_bytecode_have_a_cache_that_follows_their_code(tmp_path):
    def installed(version):
        """The package as bytecode alone: in a folder, and in an archive."""
        folder = tmp_path / version
        for source in PACKAGE.rglob("*.py"):
            target = folder / source.relative_to(PACKAGE.parent).with_suffix(".pyc")
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(bytecode[source])
        changed = tmp_path / "flags.py"
        changed.write_text(Path(flags.__file__).read_text() + f"VERSION = {version!r}\n")
        py_compile.compile(changed, folder / PACKAGE.name / "_compiler/native/flags.pyc")
        return str(folder), shutil.make_archive(str(folder), "zip", folder)

    bytecode = {}
    for source in PACKAGE.rglob("*.py"):
        bytecode[source] = Path(py_compile.compile(source, tmp_path / "one.pyc")).read_bytes()
    old_folder, old_archive = installed("old")
    _, new_archive = installed("new")
    paths = old_archive, old_archive, old_folder, new_archive
    compiled = run("installations", *paths, TORCHSDE_SON_CACHE=str(tmp_path / "cache"))
    assert compiled.split() == ["1", "0", "0", "1"]


def test_where_no_machine_code_can_run_it_warns_once_and_uses_plain_torch():
    without_llvm, without_executable_memory = run("no_machine_code").splitlines()
    assert "uses plain torch instead" in without_llvm
    assert "llvmlite" in without_llvm
    if without_executable_memory == "absent":
        pytest.skip("this system cannot forbid executable memory")
    assert "uses plain torch instead" in without_executable_memory
