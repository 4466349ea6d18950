"""The rules of docs/architecture.md that no linter checks."""

import ast
import graphlib
from pathlib import Path

import tensir_jax

PACKAGE = Path(tensir_jax.__file__).parent
OF_PYTHON = {"_replace", "_asdict", "_fields", "_make", "_exit"}
"""Public names of the standard library, despite their underscore."""


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_PYTHON


def foreign_private_names(tree):
    """The private names that a module reads or imports, and does not define."""
    own, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute):
            (own if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("tensir_jax"):
            used |= {alias.name for alias in node.names}
    return sorted(filter(is_private, used - own))


def test_no_module_reads_the_private_members_of_another():
    found = {
        str(path.relative_to(PACKAGE)): names
        for path in PACKAGE.rglob("*.py")
        if path.name != "jax_internals.py"
        and (names := foreign_private_names(ast.parse(path.read_text())))
    }
    assert found == {}


def test_no_two_modules_import_each_other():
    """Nor any longer chain of them, even inside a function or for the types alone."""
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("[a-z]*.py")
    }
    imports = {
        name: {
            each
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for each in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if each in modules
        }
        for name, path in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(modules)


def test_no_folder_has_too_many_modules():
    folders = [path.parent for path in PACKAGE.rglob("__init__.py")]
    assert max(len(list(folder.glob("[a-z]*.py"))) for folder in folders) <= 16
