"""The shape of the package: released import paths, how methods are found, and docstrings."""

import ast
import importlib
import subprocess
import sys

import pytest
from conftest import ROOT

from bis.compatibility import MOVED
from bis.methods import method_module, method_names


@pytest.mark.parametrize("old", MOVED)
def test_a_released_path_gives_the_module_that_moved(old):
    module = importlib.import_module(old)
    assert module is importlib.import_module(MOVED[old])
    assert module.__spec__.name == MOVED[old]


def test_released_paths_work_in_every_form_of_import():
    program = """
import pickle
import bis.stats.kriging
from bis.stats import designs
from bis.methods.shared.result import Layer
from bis.methods.shared import parameters
from bis.methods.base import result

assert bis.stats.kriging.Kriging and designs.Frame and parameters.Keys and Layer is result.Layer
assert pickle.loads(b"cbis.stats.variogram\\nVariogram\\n.").__name__ == "Variogram"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_methods_are_found_in_their_workflows_and_helpers_are_not():
    assert {"kriging", "sample", "baseline"} <= set(method_names())
    assert "presence" not in method_names()
    assert method_module("two_step").__name__ == "bis.methods.peat.two_step"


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
    assert "bis.store.jobs.finish_run" in imported
    assert [
        f"{module}.{node.name}"
        for module, tree in trees.items()
        for node in tree.body
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        and f"{module}.{node.name}" in imported
        and not ast.get_docstring(node)
    ] == []
