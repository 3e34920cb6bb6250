"""One name stands for one thing, and every loop has a bound."""

import ast
import collections
from pathlib import Path

import dykstra_jax as dj

SOURCES = {
    path: ast.parse(path.read_text()) for path in Path(dj.__file__).parent.rglob("*.py")
}


def test_no_shared_name_is_defined_twice():
    names = collections.Counter()
    for module in SOURCES.values():
        for node in module.body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                names[node.name] += 1
            elif isinstance(node, ast.Assign):
                names.update(t.id for t in node.targets if isinstance(t, ast.Name))
    shared = [name for name in names if len(name) > 1 and not name.startswith("_")]
    assert [name for name in shared if names[name] > 1] == []


def test_every_loop_has_a_bound():
    """`loops.while_loop` demands one, and each queued loop compares a count."""
    users = {
        path.name
        for path, module in SOURCES.items()
        for node in ast.walk(module)
        if isinstance(node, ast.Attribute) and node.attr == "while_loop"
    }
    assert users == {"loops.py", "queue.py"}
