"""The conventions of docs/architecture.md that no linter checks."""

import ast
from collections import Counter
from pathlib import Path

import cdgeo

PACKAGE = Path(cdgeo.__file__).parent
MODULES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def test_no_directory_has_more_than_fifteen_modules():
    assert max(Counter(path.parent for path in MODULES if path.stem != "__init__").values()) <= 15


def test_class_names_are_unique():
    classes = (node for tree in MODULES.values() for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    name_counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in name_counts.items() if count > 1] == []


def test_site_search_functions_have_no_magic_numbers():
    """Only 0.5, integers up to 3 and tolerances are allowed. Other constants belong in params.py."""
    magic_numbers = [
        f"{path.name}:{node.lineno}"
        for path, tree in MODULES.items()
        if path.is_relative_to(PACKAGE / "optimization/search")
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float)
        if node.value > 1e-4 and node.value not in (0.5, 1, 2, 3)
    ]
    assert magic_numbers == []
