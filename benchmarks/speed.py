"""Rates of fit_batch as ratios to the paper's algorithm in R, every side on the same one core.

The sides take turns, and each reports its median round, so that a busy spell hurts them alike.
"""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import numpy as np  # noqa: E402
from dense_search import fixed_curve_fit  # noqa: E402

import jaxcopas as jc  # noqa: E402

GAMMA = (-0.6, 0.8, 0.2, 0.5, 0.4)
CURVE = GAMMA[:2]
BASELINE = "R, the paper's algorithm"
SLOW_SETS = 100


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    y, se, mask = jc.simulate(0, GAMMA, N=100, replicates=20_000)
    pairs = [(y[i][mask[i]], se[i][mask[i]]) for i in range(SLOW_SETS)]
    folder = tempfile.TemporaryDirectory()
    source, target = Path(folder.name, "in.csv"), Path(folder.name, "out.csv")
    rows = [(i, *study) for i, pair in enumerate(pairs) for study in zip(*pair, strict=True)]
    np.savetxt(source, rows, "%.17g", ",", header="set,y,se", comments="")

    def in_r(mode: str) -> float:
        script = Path(__file__).with_name("baseline.R")
        command = ["Rscript", script, mode, source, target, *map(str, CURVE)]
        return float(subprocess.run(command, check=True, capture_output=True).stdout) / SLOW_SETS

    def fit(count: int, selection: object) -> jc.BatchFit:
        return jc.fit_batch(y[:count], se[:count], mask[:count], selection=selection)

    def interval(count: int, selection: object) -> float:
        return seconds(fit(count, selection).confint) / count

    for name, selection in (("curve fixed", CURVE), ("joint", None)):
        print(f"first call, {name}: {seconds(lambda s=selection: fit(1, s)):.1f} s")
    sides = {
        BASELINE: lambda: in_r("paper"),
        "R, separable": lambda: in_r("separable"),
        "SciPy, analytic gradients": lambda: (
            seconds(lambda: [fixed_curve_fit(*pair, *CURVE) for pair in pairs]) / SLOW_SETS
        ),
        "fit_batch, curve fixed": lambda: seconds(lambda: fit(20_000, CURVE)) / 20_000,
        "fit_batch, joint": lambda: seconds(lambda: fit(1024, None)) / 1024,
        "θ interval, curve fixed": lambda: interval(1024, CURVE),
        "θ interval, joint": lambda: interval(128, None),
    }
    times = np.median([[side() for side in sides.values()] for _ in range(rounds)], axis=0)
    print("| Method | ms a data set | Rate against the baseline |\n|---|---|---|")
    for name, taken in zip(sides, times, strict=True):
        print(f"| {name} | {1e3 * taken:.3g} | {times[0] / taken:.3g} |")

    in_r("paper")
    excess = fit(SLOW_SETS, CURVE).loglik - np.loadtxt(target, delimiter=",", skiprows=1)[:, -1]
    print(f"our ℓ less the baseline's: from {excess.min():.1e} to {excess.max():.1e}")


if __name__ == "__main__":
    main()
