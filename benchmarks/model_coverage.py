"""Coverage of the default 95% intervals under each model, with a moderator, and with clusters.

Each row is one random design. A fit that did not converge counts as a miss.
"""

import argparse
import warnings

import numpy as np
from coverage import coverage_of
from coverage_designs import REAL, SAMPLERS
from model_designs import CASES, SLOPE, THETA, draw, random_selection

import jaxcopas as jc

SIZES = (20, 20, 25, 45, 80)


def design(model, rng: np.random.Generator, selects: bool) -> tuple:
    family, own = rng.choice(REAL), random_selection(model, rng) if selects else None
    tau = rng.choice([0, 0.5, 1, 2]) * np.median(jc.load_example(family).se)
    share = draw(model, own, rng, SAMPLERS[family](rng, (100_000,)), tau, slope=SLOPE)[2].mean()
    words = f"{family}, τ = {tau:.2f}, {'no selection' if own is None else own.round(2)}"
    return SAMPLERS[family], own, tau, share, words


def with_a_moderator(rng: np.random.Generator, sets: int) -> None:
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


def with_clusters(rng: np.random.Generator, sets: int) -> None:
    print(
        "| Model | Clusters | Design | θ, clusters ignored | θ | Width, over that ignoring them |"
    )
    # Clusters, the most effects in one, their errors' correlation, and if they share a sample.
    kinds = (
        (20, 8, 0, False),
        (12, 10, 0, False),
        (30, 5, 0.7, False),
        (20, 6, 0.3, True),
        (15, 8, 0.8, True),
    )
    for count, most, alike, one_sample in kinds:
        for model in (jc.models.Copas(), jc.models.Step(), jc.models.Probit()):
            sampler, own, _, _, words = design(model, rng, selects=True)
            tau, places = 2 * np.median(sampler(rng, (10_000,))), np.arange(count * most)
            se, cluster = sampler(rng, (sets, len(places))), np.tile(places // most, (sets, 1))
            if one_sample:
                se = np.take_along_axis(se, cluster, axis=1) * rng.uniform(0.8, 1.25, se.shape)
            y, _, mask = draw(model, own, rng, se, tau, cluster=cluster, alike=alike)
            mask &= places % most < rng.integers(1, most + 1, (sets, count)).repeat(most, axis=1)
            covered, widths = [], []
            for ids in (None, cluster):
                fits = jc.fit_batch(y, se, mask, model=model, cluster=ids)
                lower, upper = fits.confint()
                covered.append(100 * np.mean(fits.converged & (lower < THETA) & (upper > THETA)))
                widths.append(np.nanmean(upper - lower))
            words = words.split(",")[0] + f", τ = {tau:.2f}, {own.round(2)}"
            cells = f"{covered[0]:.1f} | {covered[1]:.1f} | {widths[1] / widths[0]:.2f}"
            kind = f"{count} of 1 to {most}, {alike}, {one_sample}"
            print(f"| {model.title} | {kind} | {words} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=2027)
    parser.add_argument("--clusters", action="store_true", help="the designs with clusters")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    table = with_clusters if given.clusters else with_a_moderator
    table(np.random.default_rng(given.seed), given.replicates)


if __name__ == "__main__":
    main()
