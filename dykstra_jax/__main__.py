"""Trains a network through the projection layer, and again with a penalty instead."""

import argparse

from ._demo import main

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m dykstra_jax", description=__doc__)
    parser.add_argument("--steps", type=int, default=1000, help="training steps")
    steps = parser.parse_args().steps
    if steps < 1:
        parser.error(f"--steps must be at least 1, but got {steps}")
    main(steps)
