"""The shape of the package: how methods are found, and docstrings."""

import ast

import pytest
from conftest import ROOT

from bis.methods import method_module, method_names


def test_methods_are_found_in_their_workflows_and_helpers_are_not():
    assert {"kriging", "sample", "baseline"} <= set(method_names())
    assert "presence" not in method_names()
    assert method_module("two_step").__name__ == "bis.methods.peat.two_step"


@pytest.mark.exhaustive
def test_whatever_another_module_imports_has_a_docstring():
    trees = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text())
        for path in (ROOT / "bis").rglob("*.py")
    }
    imported = set()
    for tree in trees.values():
        nodes = list(ast.walk(tree))
        names = {
            alias.asname or alias.name: f"{node.module}.{alias.name}"
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        imported |= set(names.values())
        imported |= {
            f"{names[node.value.id]}.{node.attr}"
            for node in nodes
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in names
        }
    assert "bis.store.jobs.run_records.finish_run" in imported
    assert [
        f"{module}.{node.name}"
        for module, tree in trees.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        and f"{module}.{node.name}" in imported
        and not ast.get_docstring(node)
    ] == []
