"""Rules of the architecture that import-linter cannot state."""

import ast
import functools
from pathlib import Path

import pytest

import rfem_backends
import rfem_core
import rfem_problems

CORE = Path(rfem_core.__file__).parent
PLUGINS = [Path(package.__file__).parent for package in (rfem_backends, rfem_problems)]
MESH_KINDS = {"Box", "BoxDomain", "TensorMesh", "UnstructuredMesh", "MeshDomain"}
KIND_ATTRIBUTES = {"axes", "lines", "quality", "widths", "topology"}
# Public API of named tuples and of notebooks, and of the standard library.
NOT_PRIVATE = {"_replace", "_asdict", "_fields", "_repr_html_", "_exit"}


@functools.cache
def packages():
    """The syntax trees of each sub-package of the core, of each of its single modules, and of each plugin."""
    found = {}
    for root in [*CORE.iterdir(), *PLUGINS]:
        files = [root] if root.suffix == ".py" else sorted(root.rglob("*.py"))
        if files:
            found[root.stem] = [ast.parse(file.read_text()) for file in files]
    return found


def is_private(name):
    return name.startswith("_") and not name.startswith("__") and name not in NOT_PRIVATE and name != "_"


def foreign_private_names(trees, package):
    """The private names that the code reads, or imports, but does not define."""
    defined, read, imported = set(), set(), set()
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            is_own = isinstance(node.ctx, ast.Store) and getattr(node.value, "id", "") in ("self", "prepared")
            (defined if is_own else read).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and package not in node.module.split("."):
            imported.update(alias.name for alias in node.names)
    return {name for name in (read - defined) | imported if is_private(name)}


def questions_of_kind(node):
    """The lines that ask what kind of mesh or domain something is, outside any `supports`."""
    if isinstance(node, ast.FunctionDef) and node.name == "supports":
        return []
    lines = [line for child in ast.iter_child_nodes(node) for line in questions_of_kind(child)]
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "hasattr", "getattr"):
        asked = {getattr(part, "id", None) or getattr(part, "value", None) for part in ast.walk(node.args[1])}
        if asked & (MESH_KINDS | KIND_ATTRIBUTES):
            lines.append(node.lineno)
    return lines


@pytest.mark.parametrize("package", packages())
def test_no_package_reads_the_private_names_of_another(package):
    assert not foreign_private_names(packages()[package], package)


@pytest.mark.parametrize("package", sorted(packages().keys() - {"mesh"}))
def test_only_meshes_ask_what_kind_they_are(package):
    assert not [line for tree in packages()[package] for line in questions_of_kind(tree)]


def test_these_rules_can_fail():
    tree = ast.parse(
        "from rfem_core.mesh.box import _line\ndef f(m):\n  return m._shape if isinstance(m, Box) else m._own\n_own = 1"
    )
    assert foreign_private_names([tree], "fem") == {"_line", "_shape"}
    assert questions_of_kind(tree) == [3]
