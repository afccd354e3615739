"""The code blocks of the manual run, each page in a namespace of its own."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import torchsde_son as son

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def write_recording(name):
    """As the tutorial's: Unix times with uneven gaps and a repeat, and rounded quaternions."""
    rng = np.random.default_rng(0)
    seconds = np.cumsum(rng.choice([0, 0.009, 0.011], 3000, p=[0.01, 0.5, 0.49]))
    quaternions = Rotation.from_rotvec(0.3 * np.sin(seconds[:, None] * [1, 2, 3])).as_quat()
    np.savetxt(name, np.column_stack([1.3e9 + seconds, np.zeros((3000, 3)), quaternions]), "%.4f")


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    write_recording("groundtruth.txt")
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "__main__"})


def leads_somewhere(page, link):
    file, _, anchor = link.partition("#")
    target = page.parent / file if file else page
    if not anchor or not target.exists():
        return target.exists()
    headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', page.read_text("utf-8"))
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in son.__all__ if f"::: torchsde_son.{name}\n" not in text] == []
