"""The shape of the source, where the linters cannot see it."""

import ast
import graphlib
from pathlib import Path

import pytest

import bknn_opt

ROOT = Path(bknn_opt.__file__).parent
TREES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text("utf-8"))
    )
    for path in ROOT.rglob("*.py")
}


def imported_by(tree):
    """The modules that it names, also inside functions and for type checking."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in TREES else node.module


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imported_by(tree)) & set(TREES) for name, tree in TREES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


@pytest.mark.parametrize("option", ["overall", "max_uses", "scale_by", "parts_of"])
def test_an_option_is_declared_or_read_in_at_most_five_files(option):
    def names_it(node):
        match node:
            case ast.Attribute(attr=name) | ast.arg(arg=name) | ast.keyword(arg=name):
                return name == option
            case ast.AnnAssign(target=ast.Name(id=name)) | ast.Subscript(slice=ast.Constant(name)):
                return name == option
            case ast.Dict(keys=keys):
                return any(getattr(key, "value", None) == option for key in keys)
        return False

    files = [name for name, tree in TREES.items() if any(map(names_it, ast.walk(tree)))]
    assert 0 < len(files) <= 5, files
