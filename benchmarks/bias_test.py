"""Size and power, at the 5% level, of the bootstrap test of no publication bias and of Egger's."""

import argparse
import math

import numpy as np
from coverage import uniform

import jaxcopas as jc

DESIGNS = {"no selection": (math.inf, 0, 0, 0.15, 0.3), "selection": (-1, 0.4, 0.8, 0.15, 0.3)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=1000)
    parser.add_argument("--replicates", type=int, default=99)
    arguments = parser.parse_args()
    print("| Design | n | Bootstrap | χ²₁ | Egger |\n" + "|---" * 5 + "|")
    for name, gamma in DESIGNS.items():
        for n in (10, 20, 50):
            y, se, mask = jc.simulate(n, gamma, 10 * n, arguments.sets, se=uniform)
            mask &= np.cumsum(mask, axis=1) <= n
            test = jc.fit_batch(y, se, mask).bias_test(arguments.replicates, progress=False)
            rejected = (
                test.p_value <= 0.05,
                test.statistic > 3.841459,
                jc.egger_test(y, se, mask).p_value <= 0.05,
            )
            rates = " | ".join(f"{100 * r.mean():.1f}" for r in rejected)
            print(f"| {name} | {n} | {rates} |", flush=True)


if __name__ == "__main__":
    main()
