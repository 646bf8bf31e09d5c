"""Whole processes on one core, as ratios to importing JAX.

    python benchmarks/startup.py [PYTHON:CHECKOUT ...] [--all-cores]

Each side gets a column; by default there is one, for the installed package.
"""

import argparse
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import GAMMA, medians, pin, python

import jaxcopas as jc
from jaxcopas.read.reader import example_path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", default=[f"{sys.executable}:"])
    parser.add_argument("--all-cores", action="store_true")
    given = parser.parse_args()
    if not given.all_cores:
        pin()
    checkouts, folder = given.sides, tempfile.TemporaryDirectory()
    y, se, mask = jc.simulate(0, GAMMA, 100, 50)
    row, studies = list(mask.sum(axis=1)).index(81), Path(folder.name, "81.csv")
    np.savetxt(studies, np.c_[y[row], se[row]][mask[row]], "%.6f", ",", header="y,se", comments="")
    commands = {
        "fit": ("fit", example_path("raudenbush1985"), "--json"),
        "report": ("report", studies, "-o", Path(folder.name, "report.html")),
    }

    def run(checkout: str, name: str, afresh: bool = False) -> float:
        cache = str(Path(folder.name, f"{name}-{checkouts.index(checkout)}"))
        if afresh:
            shutil.rmtree(cache, ignore_errors=True)
        # -P keeps the current directory from hiding the checkout.
        command = "-P", "-m", "jaxcopas", *commands[name]
        program, source = checkout.split(":")
        return python(*command, program=program, JAXCOPAS_CACHE=cache, PYTHONPATH=source)[0]

    sides = {(each, name): partial(run, each, name) for name in commands for each in checkouts}
    first = medians({key: partial(side, afresh=True) for key, side in sides.items()}, 3)
    again = medians(sides | {"jax": lambda: python("-c", "import jax")[0]}, 5)
    print(f"import jax: {again['jax']:.2f} s")
    for name in commands:
        for when, times in (("first ever", first), ("again", again)):
            taken = (times[each, name] for each in checkouts)
            print(f"{name}, {when}:", *(f"{t:.2f} s, {t / again['jax']:.1f}×;" for t in taken))


if __name__ == "__main__":
    main()
