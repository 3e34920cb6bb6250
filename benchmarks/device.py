"""What the two commands for a real GPU share: finding it, and writing a table."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from dykstra_jax._runtime.groups import usable_cores


def add_options(parser: argparse.ArgumentParser, table: str) -> None:
    parser.add_argument("--cpu", action="store_true", help="in place of a GPU")
    parser.add_argument("--table", type=Path, default=table, help="the file to write")


def chosen_devices(on_cpu: bool) -> list[jax.Device]:
    """It must be the first use of JAX in a process. It exits if there is no GPU."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # processes share the GPU
    jax.config.update("jax_platforms", "cpu" if on_cpu else "")
    try:
        return jax.devices("cpu" if on_cpu else "gpu")
    except RuntimeError as error:
        sys.exit(f"JAX finds no GPU. Pass --cpu to use the CPU instead.\n({error})")


class Table:
    """Each line is printed and written at once, so a run that is cut off leaves it."""

    def __init__(self, path: Path, device: jax.Device, columns: Sequence[str]):
        self.path = path
        path.write_text("")
        self.line(
            f"On {device.device_kind} ({device.platform}), with JAX {jax.__version__} "
            f"and {usable_cores()} cores.\n"
        )
        self.row(columns)
        self.row(["---"] * len(columns))

    def line(self, text: str) -> None:
        print(text, flush=True)
        with self.path.open("a", encoding="utf-8") as file:
            print(text, file=file)

    def row(self, cells: Sequence[str]) -> None:
        self.line(f"| {' | '.join(cells)} |")
