"""numba's cache must never give stale code, and the package must run without one."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT

from casapurify.core.kernels import kernel, read_only

SOURCES = sorted((ROOT / "casapurify").rglob("*.py"))
DECORATORS = {"kernel", "inlined", "intrinsic", "_intrinsic", "overload"}


def names_in(nodes):
    return {node.id for root in nodes for node in ast.walk(root) if isinstance(node, ast.Name)}


def compiled_functions(tree):
    functions = (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    return [function for function in functions if names_in(function.decorator_list) & DECORATORS]


def borrowed_names(source):
    """The names from the package's other files that a file's compiled functions use, directly or not."""
    tree = ast.parse(source)
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("casapurify")):
            imported |= {alias.asname or alias.name for alias in node.names}
        elif isinstance(node, ast.Import):
            aliases = [alias for alias in node.names if alias.name.startswith("casapurify")]
            imported |= {alias.asname or "casapurify" for alias in aliases}
    made_from = {}
    for node in tree.body:
        if isinstance(node, ast.FunctionDef):
            made_from[node.name] = names_in([*node.body, *node.args.defaults])
        elif isinstance(node, ast.ClassDef):
            made_from[node.name] = names_in(node.body)
        elif isinstance(node, ast.Assign):
            made_from |= dict.fromkeys(names_in(node.targets), names_in([node.value]))
        elif isinstance(node, ast.AnnAssign) and node.value:
            made_from[node.target.id] = names_in([node.value])
    used = set()
    for function in compiled_functions(tree):
        used |= names_in([*function.body, *function.args.defaults])
    pending = list(used)
    while pending:
        new = made_from.get(pending.pop(), set()) - used
        used |= new
        pending += new
    return used & imported


def test_a_kernel_uses_nothing_from_another_file():
    assert sum(len(compiled_functions(ast.parse(path.read_text()))) for path in SOURCES) > 50
    borrowed = {path.name: borrowed_names(path.read_text()) for path in SOURCES}
    assert {name: names for name, names in borrowed.items() if names} == {}


def test_the_check_follows_constants_and_helpers():
    source = """
from casapurify.core.arrays import Array
from casapurify.other import WIDTH, helper, unused
MARGIN = WIDTH // 2
def inner(x):
    return helper(x)
@kernel
def outer(x: Array):
    return inner(x) + MARGIN
"""
    assert borrowed_names(source) == {"WIDTH", "helper"}


def test_every_kernel_is_made_by_the_decorators_that_are_checked():
    compilers = re.compile(r"\b(n?jit|register_jitable|guvectorize|numba\.vectorize)\b")
    assert [path.name for path in SOURCES if compilers.search(path.read_text())] == ["kernels.py"]


def test_read_only_gives_a_kernel_one_signature(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    total = kernel(lambda values: values.sum())
    writable = np.arange(6.0)
    frozen = np.broadcast_to(writable, (6,))
    for values in (writable, frozen, writable[::-1], np.arange(6)):
        assert total(read_only(values, float)) == 15
    assert len(total.signatures) == 1
    assert writable.flags.writeable and np.shares_memory(read_only(writable, float), writable)


@pytest.mark.parametrize("is_writable", [True, False])
def test_a_second_process_loads_from_the_cache_if_there_is_one(tmp_path, is_writable):
    Path("example.py").write_text(
        "from casapurify.core.kernels import kernel\n@kernel\ndef double(x):\n    return 2 * x\n"
    )
    if not is_writable:
        # Files in the places of the cache's folders stop root as well.
        Path("__pycache__").touch()
        Path("home").touch()
    environment = {**os.environ, "HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", "from example import double; print(double(21), len(double.stats.cache_hits))"]
    outputs = [subprocess.check_output(command, env=environment, text=True).split() for _ in range(2)]
    assert outputs == [["42", "0"], ["42", "1" if is_writable else "0"]]
