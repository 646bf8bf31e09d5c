"""How fit_batch grows with cores, data sets and studies. Each measurement is its own process."""

import math
import sys
from functools import partial

from timing import CASES, GAMMA, medians, pin, python, seconds


def fit(case: str, count: int, n: int) -> None:
    """Print the seconds to fit `count` data sets of n published studies, or of N0 = 100 for 0."""
    import numpy as np

    import jaxcopas as jc

    y, se, mask = jc.simulate(0, GAMMA, math.ceil(1.25 * n + 6 * n**0.5) or 100, count)
    for row in mask if n else ():
        row &= np.cumsum(row) <= n
    jc.fit_batch(y[:2], se[:2], mask[:2], selection=CASES[case])
    print(seconds(lambda: jc.fit_batch(y, se, mask, selection=CASES[case])))


def measure(case: str, count: int, n: int = 0, cores: int = 1) -> tuple[float, float]:
    pin(cores)
    _, megabytes, output = python(__file__, case, count, n)
    return float(output), megabytes


def main() -> None:
    counts = {"curve fixed": 60_000, "joint": 3072}
    for case, count in counts.items():
        sides = {str(c): partial(lambda *a: measure(*a)[0], case, count, 0, c) for c in (1, 2)}
        times = medians(sides, 5)
        print(f"{case}: two cores give {times['1'] / times['2']:.2f} times one", flush=True)
    print("| Fit | Data sets | n | µs a study | Peak MB |\n" + "|---" * 5 + "|")
    grid = [("curve fixed", count, 100) for count in (10_000, 100_000, 1_000_000)]
    grid += [
        (case, count, n)
        for case, count in (("curve fixed", 1024), ("joint", 128))
        for n in (100, 1000, 10_000)
    ]
    for case, count, n in grid:
        # The first process compiles, which would count toward its memory.
        measure(case, 2, n)
        taken, megabytes = measure(case, count, n)
        each = 1e6 * taken / (count * n)
        print(f"| {case} | {count:,} | {n:,} | {each:.2f} | {megabytes:,.0f} |", flush=True)


if __name__ == "__main__":
    fit(sys.argv[1], *map(int, sys.argv[2:])) if sys.argv[1:] else main()
