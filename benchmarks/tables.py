"""Measures the manual's tables for a CPU, one after another, and prints them.

    python benchmarks/tables.py [PAGE ...] [--problems FOLDER] [--plots FOLDER]

It takes hours on two cores, and needs the peers, a GPU's compiler and a
quiet machine. The public problems are in subfolders of `--problems`; without it, their
tables are left out. A command that fails does not stop the rest, but the exit code is
then 1. The campaigns of `accuracy` do fail, on the few faults that the page lists.
"""

import argparse
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
PUBLIC = "public_problems.py " + " ".join(
    f"{{problems}}/{kind}" for kind in ("polyhedra", "metric", "empty", "correlation")
)
CAMPAIGN = "../tests/campaign.py --brief"
PAGES = {
    "speed": [
        "speed.py --float64 --plot {plots}/speed.png",
        "compiling.py",
        "structured.py",
        "structured.py --sweep {plots}/sizes.png",
        "structured.py --memory",
        "control.py",
        "warm.py",
        "spellings.py",
        "training.py dense tall control",
        "memory.py 10⁶ 10⁷ 'batch 10,240' metric monotone",
        "leaves.py",
        "busy.py",
    ],
    "entropic": ["entropic.py", "entropic.py --memory", "modelled.py mixer soft sharp"],
    "nonlinear": [
        "nonlinear.py",
        "nonlinear.py --sizes",
        f"{CAMPAIGN} --first 30000 --programs 40 --problems 200",
    ],
    "sparse": ["sparse.py {problems}/sparse --gradients", "depth.py"],
    "methods": ["morillas.py", "morillas.py --binary --largest 8"],
    "accuracy": [
        PUBLIC,
        f"{PUBLIC} --float32 --gradients",
        "float32.py",
        f"{CAMPAIGN} --programs 40 --problems 500",
        f"{CAMPAIGN} --first 22000 --problems 400 --patience 3000",
    ],
}


def succeeds(words: list[str]) -> bool:
    print(f"\n### {shlex.join(words)}\n", flush=True)
    start = time.monotonic()
    # Without it, the campaign compiles as the tests do, and not as users do.
    environment = os.environ | {"OPTIMISE": "1"}
    code = subprocess.call(
        [sys.executable, *words], cwd=ROOT / "benchmarks", env=environment
    )
    print(f"\nExit code {code}, after {time.monotonic() - start:.0f} s", flush=True)
    return code == 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", help=f"any of {list(PAGES)}")
    parser.add_argument("--problems", type=os.path.abspath, metavar="FOLDER")
    parser.add_argument("--plots", type=os.path.abspath, default=ROOT / "docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.pages) - set(PAGES):
        parser.error(f"no tables for {sorted(unknown)}")
    failures = 0
    for page in arguments.pages or PAGES:
        print(f"\n## docs/{page}.md", flush=True)
        for command in PAGES[page]:
            if "{problems}" in command and not arguments.problems:
                print(f"\nLeft out, for want of --problems: {command}", flush=True)
                continue
            words = [word.format(**vars(arguments)) for word in shlex.split(command)]
            failures += not succeeds(words)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
