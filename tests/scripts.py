"""Where the examples and their data are, and how to read what they print."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES, DATA = ROOT / "examples", ROOT.parent / "shared" / "data" / "broad"

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data/broad is absent")


def numbers(output, words):
    """The numbers on the one line that holds `words`, leaving out those within a name."""
    (line,) = (line for line in output.splitlines() if words in line)
    pattern = r"(?<![\w.])(?<!SO\()-?\d+(?:\.\d+)?(?:e[-+]\d+)?(?![\w.])"
    return [float(text) for text in re.findall(pattern, line)]
