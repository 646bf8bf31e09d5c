"""Coverage of the default 95% intervals. A data set without an interval counts as a miss."""

import argparse
import math
import warnings

import jax
import numpy as np

import jaxcopas as jc


def uniform(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    return jax.random.uniform(key, shape, minval=0.1, maxval=0.8)


DESIGNS = (
    (None, 50, (-0.6, 0.8, 0.2, 0.5, 0.4)),
    (None, 100, (-1, 0.6, 0.8, 0.5, 0.4)),
    (uniform, 40, (-1, 0.4, 0.8, 0.15, 0.3)),
    (uniform, 20, (math.inf, 0, 0, 0.15, 0.3)),
)


def percent_covered(interval: tuple[np.ndarray, np.ndarray], truth: float) -> str:
    return f"{100 * np.mean((interval[0] <= truth) & (truth <= interval[1])):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates = parser.parse_args().replicates
    warnings.filterwarnings("ignore", ".*fewer than 10|The upper limit for N")
    print("| s | N0 | γ | θ uncorrected | θ | N | not converged |\n" + "|---" * 7 + "|")
    for seed, (se, N, gamma) in enumerate(DESIGNS):
        data = jc.simulate(seed, gamma, N, replicates, se=se)
        fits = jc.fit_batch(*data)
        cells = (
            "U(0.1, 0.8)" if se else "paper's",
            N,
            gamma,
            percent_covered(jc.random_effects(*data).confint(), gamma[4]),
            percent_covered(fits.confint("theta"), gamma[4]),
            percent_covered(fits.confint("N"), N),
            (~fits.converged).sum(),
        )
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
