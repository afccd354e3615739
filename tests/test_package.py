import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import torchsde_son as son

ROOT = Path(__file__).parents[1]


def test_a_wheel_built_from_the_sdist_runs_the_readme_example(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "torchsde_son", source / "torchsde_son")
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)

    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    assert (site / "torchsde_son/py.typed").exists()
    assert (site / f"torchsde_son-{son.__version__}.dist-info/licenses/LICENSE").exists()
    example = re.findall(
        r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL
    )[0]
    command = [sys.executable, "-c", f"{example}\nprint(son.__file__)"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    result = subprocess.run(command, cwd=site, env=environment, capture_output=True, text=True)
    assert str(site) in result.stdout, result.stderr
