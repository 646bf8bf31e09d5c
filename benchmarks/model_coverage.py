"""Coverage of the default 95% intervals under each model, with a moderator, and with clusters.

Each row is one random design. A fit that did not converge counts as a miss.
"""

import argparse
import warnings

import numpy as np
from coverage import coverage_of
from coverage_designs import REAL, SAMPLERS
from model_designs import CASES, SLOPE, THETA, draw, random_selection
from timing import pin

import jaxcopas as jc

SIZES = (20, 20, 25, 45, 80)


def design(model, rng: np.random.Generator, selects: bool) -> tuple:
    family, own = rng.choice(REAL), random_selection(model, rng) if selects else None
    tau = rng.choice([0, 0.5, 1, 2]) * np.median(jc.load_example(family).se)
    share = draw(model, own, rng, SAMPLERS[family](rng, (100_000,)), tau, slope=SLOPE)[2].mean()
    words = f"{family}, τ = {tau:.2f}, {'no selection' if own is None else own.round(2)}"
    return SAMPLERS[family], own, tau, share, words


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2027)
    arguments = parser.parse_args()
    sets, rng = arguments.replicates, np.random.default_rng(arguments.seed)
    pin()
    warnings.simplefilter("ignore")
    print("| Model | Design | n | θ | Slope | N | Not converged |")
    for name in ("copas+moderator", "step+moderator", "probit+moderator"):
        model = CASES[name].model
        for index, n in enumerate(SIZES):
            sampler, own, tau, share, words = design(model, rng, selects=index != 1)
            se = sampler(rng, (sets, round(n / share)))
            y, x, mask = draw(model, own, rng, se, tau, slope=SLOPE)
            fits = jc.fit_batch(y, se, mask, model=model, moderators=x[..., None])
            truth = {"theta": THETA, "x1": SLOPE, "N": se.shape[1]}
            cells = " | ".join(f"{coverage_of(fits, *each)[1]:.1f}" for each in truth.items())
            print(f"| {name} | {words} | {n} | {cells} | {(~fits.converged).sum()} |", flush=True)

    print("\n| Model, 20 clusters of 1 to 8 | Design | θ, clusters ignored | θ |")
    for model in (jc.models.Copas(), jc.models.Step(), jc.models.Probit()):
        sampler, own, tau, share, words = design(model, rng, selects=True)
        tau = 2 * np.median(sampler(rng, (10_000,)))
        se, cluster = sampler(rng, (sets, 160)), np.tile(np.arange(160) // 8, (sets, 1))
        y, _, mask = draw(model, own, rng, se, tau, cluster=cluster)
        mask &= np.arange(160) % 8 < rng.integers(1, 9, (sets, 20)).repeat(8, axis=1)
        found = [
            coverage_of(jc.fit_batch(y, se, mask, model=model, cluster=ids), "theta", THETA)[1]
            for ids in (None, cluster)
        ]
        words = words.split(",")[0] + f", τ = {tau:.2f}, {own.round(2)}"
        print(f"| {type(model).__name__} | {words} | {found[0]:.1f} | {found[1]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
