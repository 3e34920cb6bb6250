"""Every example in the README, the manual and the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import dykstra_jax as dj

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: blocks
    for page in PAGES
    if (
        blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)
    )
}
DOCSTRINGS = {
    test.name: test
    for module in pkgutil.walk_packages(dj.__path__, "dykstra_jax.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if test.examples
}


pytestmark = pytest.mark.usefixtures("jax_defaults")


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore::DeprecationWarning:flax")
@pytest.mark.parametrize("page", EXAMPLES)
def test_pages(page, request):
    source = "\n".join(EXAMPLES[page])
    if "import nnx" in source:
        request.getfixturevalue("nnx")
    exec(compile(source, page, "exec"), {"__name__": __name__})


@pytest.mark.sweep
@pytest.mark.parametrize("name", DOCSTRINGS)
def test_docstrings(name):
    test = DOCSTRINGS[name]
    test.globs = {
        "__name__": __name__,
        "dj": dj,
        "jax": jax,
        "jnp": jax.numpy,
        "optax": optax,
    }
    with np.printoptions(precision=3, suppress=True):
        assert doctest.DocTestRunner().run(test).failed == 0


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    assert sorted(re.findall(r"::: dykstra_jax\.(\w+)", reference)) == sorted(
        dj.__all__
    )


@pytest.mark.slow
def test_the_main_job(user_environment):
    command = [sys.executable, "-m", "dykstra_jax", "--steps", "100"]
    output = subprocess.check_output(command, env=user_environment, text=True)
    assert "float32, on device" in output
    results = {row[0]: row[1:] for row in map(str.split, output.splitlines()[-4:-2])}
    assert float(results["projection"][1]) < 1e-3 < float(results["penalty"][1])
    assert results["projection"][2] == "100.0%"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "verdict"), [([0.5, 0.5], "right"), ([1, 0], "FALSE")]
)
def test_the_script_for_public_problems(answer, verdict, tmp_path):
    matrix = {"row": [0, 0], "col": [0, 1], "val": [1, 1], "shape": [1, 2]}
    bounds = {"l": [1], "u": [1], "lb": [0, 0], "ub": [1, 1]}
    np.savez(tmp_path / "line.npz", x0=[0, 0], x=answer, **matrix, **bounds)
    command = [sys.executable, ROOT / "benchmarks" / "public_problems.py", tmp_path]
    result = subprocess.run(command, capture_output=True, text=True)
    assert f"| line | CONVERGED | {verdict} |" in result.stdout
    assert result.returncode == (verdict == "FALSE")
