"""The commands for a real GPU fail when they should. `.ci/run` runs a part of each."""

import os
import subprocess
import sys
from pathlib import Path

import check_gpu
import jax
import numpy as np
import pytest
import time_gpu
from device import Table
from generated import checks
from generated.programs import Program, Term
from gpu_cases import CASES

ROOT = Path(__file__).parent.parent


@pytest.mark.parametrize("command", ["tests/check_gpu.py", "benchmarks/time_gpu.py"])
def test_they_fail_without_a_gpu(command, tmp_path):
    """Nor may their imports start JAX, before they have chosen its platforms."""
    hidden = {"CUDA_VISIBLE_DEVICES": "", "ROCR_VISIBLE_DEVICES": ""}
    hidden["JAX_PLATFORMS"] = "unknown"
    result = subprocess.run(
        [sys.executable, ROOT / command],
        cwd=tmp_path,
        env=os.environ | hidden,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1 and "no GPU" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("spoiled", "by", "faults"),
    [
        (0, 0, []),
        (0, 2e-3, ["values", "a bound does not hold"]),
        (0, 1e-7, ["a bound does not hold"]),
        (0, np.nan, ["values", "a bound does not hold"]),
        (1, 2e-2, ["gradients"]),
        (2, np.inf, ["gradients"]),
    ],
)
def test_one_wrong_entry_is_a_mismatch(spoiled, by, faults):
    batch = CASES["a float32 leaf beside a float64 one"]
    right = np.full((3, batch.size, 2), 0.09999999, np.float32)
    wrong = right.copy()
    wrong[spoiled, -1, -1] += by
    found, expected = ((own[0], (own[1], own[2])) for own in (wrong, right))
    row = check_gpu.compared(batch, found, expected, np.ones(batch.size, bool))
    assert row.faults == faults


def test_a_generated_result_must_be_planted_and_the_cpus():
    program = Program((Term("Simplex"),), 4)
    problems = [checks.problem_of(program, 0, index) for index in range(30)]
    (right,), cotangents = checks.results_of(program, problems, 0)

    def faults(found, cpus):
        arguments = program, problems, [found], cotangents, cpus, set()
        return " ".join(check_gpu.compared_generated(*arguments).faults)

    assert not faults(right, right)
    assert "value, not the CPU's" in faults(right, right._replace(x=1.01 * right.x))
    assert "derivative" in faults(right, right._replace(speed=1.01 * right.speed))
    assert "too many" in faults(right._replace(status=right.status * 0 + 1), right)
    wrong = right._replace(x=1.01 * right.x)
    assert "violation" in faults(wrong, wrong)


def test_a_mismatch_or_a_crash_fails_the_check(monkeypatch, tmp_path):
    def run(outcome):
        monkeypatch.setattr(check_gpu, "outcomes", lambda *_: [("cones", outcome)])
        return check_gpu.main(), table.read_text()

    table, row = tmp_path / "table.md", check_gpu.Row("float32", 0, 0, "1 of 1", [])
    monkeypatch.setattr(check_gpu, "chosen_devices", lambda _: jax.devices())
    monkeypatch.setattr(sys, "argv", ["check_gpu.py", "cones", "--table", str(table)])
    code, text = run(([row], 1))
    assert code == 0 and jax.devices()[0].device_kind in text
    code, text = run(([row, row._replace(faults=["values"])], 1))
    assert code == 1 and "MISMATCH: values" in text
    code, text = run("crashed")
    assert code == 1 and "CRASHED" in text


@pytest.mark.slow
def test_a_mismatch_fails_the_timing(monkeypatch, tmp_path):
    monkeypatch.setattr(time_gpu, "chosen_devices", lambda _: jax.devices())
    monkeypatch.setitem(time_gpu.peers.BEST, "float32", {})
    table = Table(tmp_path / "table.md", jax.devices()[0], time_gpu.COLUMNS)
    points = time_gpu.rounded("convex")[1][0]
    with pytest.raises(SystemExit, match="True"):
        time_gpu.measure("default", {"convex": (points, points)}, True, table)
    assert "MISMATCH" in table.path.read_text()
