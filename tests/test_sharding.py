"""A batch on several devices, which must be set up before JAX starts."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest
from paths import PROBLEMS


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


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ["mixed", "automatic", "explicit", "explicit, no context", "shard_map"],
        ["shaped", "explicit", "shard_map"],
        ["cyclic", "shard_map"],
        ["filtered", "explicit", "shard_map"],
        ["structured", "shard_map"],
        ["explained", "explicit", "shard_map"],
        ["entropic", "explicit", "shard_map"],
        ["factorisations"],
        ["parameters", "Auto"],
        ["parameters", "Explicit"],
    ],
    ids="-".join,
)
def test_several_devices(arguments):
    """A problem, and the modes to run it in."""
    run_all(arguments)


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_path_under_every_map(name):
    run_all([name])


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_all(["distributed", port, "0"], ["distributed", port, "1"])
