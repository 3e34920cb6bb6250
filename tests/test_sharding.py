"""A batch on several devices, which must be set up before JAX starts."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest


def run_all(*argument_lists):
    script = [sys.executable, Path(__file__).with_name("sharded_run.py")]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [
        subprocess.Popen([*script, *arguments], **pipes) for arguments in argument_lists
    ]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0, output[-4000:]
        assert "agrees" in output


@pytest.mark.parametrize(
    ("problem", "modes"),
    [
        ("mixed", ["automatic", "explicit", "explicit, no context", "shard_map"]),
        ("shaped", ["explicit", "shard_map"]),
        ("cyclic", ["shard_map"]),
        ("filtered", ["explicit", "shard_map"]),
        ("structured", ["shard_map"]),
        ("parameters", ["Auto"]),
        ("parameters", ["Explicit"]),
    ],
)
def test_several_devices(problem, modes):
    run_all([problem, *modes])


def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_all(["distributed", port, "0"], ["distributed", port, "1"])
