"""The rules that the folders stand for."""

import ast
import graphlib
import re
from pathlib import Path

import torchsde_son as son

PACKAGE = Path(son.__file__).parent
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}
ARCHITECTURE = (Path(__file__).parents[1] / "docs/architecture.md").read_text("utf-8")
LAYERS = re.findall(r"^\| `(_\w+)/`", ARCHITECTURE, re.MULTILINE)


def imports(module):
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = module.split(".")[: -node.level] + (node.module or "").split(".")
            base = ".".join(filter(None, base))
            yield from {base, *(f"{base}.{x.name}".lstrip(".") for x in node.names)} & FILES.keys()


def files_with(pattern):
    return sorted(
        name for name, path in FILES.items() if re.search(pattern, path.read_text("utf-8"))
    )


def test_imports_point_down_the_manuals_table_and_form_no_cycle():
    assert set(LAYERS) == {name.split(".")[0] for name in FILES if "." in name}
    graph = {module: set(imports(module)) for module in FILES}
    graphlib.TopologicalSorter(graph).prepare()
    rank = {name: LAYERS.index(name.split(".")[0]) if "." in name else -1 for name in FILES}
    assert [(a, b) for a in graph for b in graph[a] if rank[b] < rank[a]] == []


def test_private_names_of_our_libraries_have_one_module_each():
    private = r"torch\.(\w+\.)*_[a-zA-Z]|\._(version|modules|parameters|buffers|\w+_hooks)\b"
    assert files_with(private) == ["_compat.torch_private"]
    assert files_with(r"_core\.|torchsde\._") == ["_compat.torchsde_private"]


def test_only_the_gate_takes_an_address():
    assert files_with(r"\.data_ptr\(|\.ctypes\b|import ctypes") == ["_compiler.native.gate"]
