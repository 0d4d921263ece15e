"""Rules of the layout that import-linter cannot check."""

import ast
from collections import Counter
from pathlib import Path

import muf

ROOT = Path(muf.__file__).parent


def private_names(tree):
    """The underscored names that a module defines, and those that it takes from elsewhere."""
    defined, taken = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            defined.add(node.attr)
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "cls", "super()", "os"):
            taken.add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            taken.update(alias.name for alias in node.names)
    return defined, {name for name in taken if name.startswith("_") and not name.startswith("__")}


def trespasses(package):
    modules = {path: private_names(ast.parse(path.read_text("utf-8"))) for path in package.rglob("*.py")}
    defined = set().union(*(names for names, _ in modules.values()))
    return [(path.name, name) for path, (_, taken) in modules.items() for name in taken - defined]


def test_no_package_touches_the_underscored_names_of_another():
    assert [each for package in ROOT.iterdir() if package.is_dir() for each in trespasses(package)] == []


def test_that_check_sees_a_trespass(tmp_path):
    (tmp_path / "stage.py").write_text("from ..engine import _lift\n\ndef rows(value):\n    return value._terms\n")
    assert sorted(trespasses(tmp_path)) == [("stage.py", "_lift"), ("stage.py", "_terms")]


def test_no_folder_has_more_than_twenty_modules():
    counts = Counter(path.parent for path in ROOT.rglob("*.py"))
    assert {folder.name: count for folder, count in counts.items() if count > 20} == {}
