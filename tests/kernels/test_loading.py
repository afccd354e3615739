import os
import subprocess
import sys

import pytest

SOLVE = """
import contextlib, sys, torch, torchsde_son as son
assert not any(name.startswith(("llvmlite", "matplotlib")) for name in sys.modules)
compiled = []
with contextlib.suppress(ImportError):
    from torchsde_son._compiler.native import build as compiler
    emit = compiler._object_code
    compiler._object_code = lambda *args: compiled.append(args) or emit(*args)
R = son.exp(son.hat(torch.tensor([0.0, 0.0, 1.0])))
assert abs(R[1, 0] - 0.84147098) < 1e-6
print(len(compiled))
"""


def run(cache, prelude=""):
    environment = os.environ | {"TORCHSDE_SON_CACHE": str(cache), "TORCHSDE_SON_KERNELS": "1"}
    command = [sys.executable, "-c", prelude + SOLVE]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def test_kernels_compile_once_and_survive_a_damaged_cache(tmp_path):
    assert run(tmp_path).stdout == "1\n"
    assert run(tmp_path).stdout == "0\n"
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    assert run(tmp_path).stdout == "1\n"


def test_no_writable_folder_is_needed(tmp_path):
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache").stdout == "1\n"


def test_without_llvm_it_warns_and_uses_plain_torch(tmp_path):
    prelude = """
import sys
class Missing:
    def find_spec(self, name, *_):
        if name == "llvmlite":
            raise ImportError("no llvmlite")
sys.meta_path.insert(0, Missing())
"""
    assert "uses plain torch instead: no llvmlite" in run(tmp_path, prelude).stderr


def test_where_memory_may_not_be_executable_it_warns_once(tmp_path):
    prelude = """
import ctypes, torch
if sys.platform != "linux" or ctypes.CDLL(None).prctl(65, 1, 0, 0, 0):  # PR_SET_MDWE
    sys.exit(print("absent"))
"""
    result = run(tmp_path, "import sys" + prelude)
    if result.stdout == "absent\n":
        pytest.skip("this system cannot forbid executable memory")
    assert result.stderr.count("uses plain torch instead") == 1
