"""The 774 Cochrane analyses: do they fit, predict, and read rightly?

`predict` fits each by both likelihoods, and predicts its most precise trial from the rest.
`verdicts` holds the wording of `fit` and of the report against the table, and counts the verdicts.
"""

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import jaxcopas as jc
from benchmarks.common.yardsticks import yardstick
from jaxcopas.data.studies import subset
from jaxcopas.report.headline import findings
from jaxcopas.report.review import bias_test, report_summary
from jaxcopas.report.summary import Summary

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from verdict_checks import contradictions


def analyses() -> dict[str, jc.Studies]:
    found = {}
    for kind in ("binary", "continuous"):
        for name, rows in yardstick(f"cochrane_{kind}").groupby("meta"):
            figures = rows.drop(columns=["meta", "measure"]).reset_index(drop=True)
            found[name] = jc.read_studies(figures, measure=rows.measure.iloc[0])
    return found


def events(studies: jc.Studies) -> np.ndarray:
    return studies.summaries["events1"] + studies.summaries["events2"]


def usual_error(studies: jc.Studies, at: int, theta: float, tau: float) -> float:
    return abs(theta - studies.y[at]) / np.hypot(studies.se[at], tau)


def table_error(studies: jc.Studies, at: int, theta: float, tau: float) -> float:
    """The root of the deviance of the trial's two binomials, less the share that τ explains."""
    a, n1, c, n2 = (studies.summaries[role][at] for role in ("events1", "n1", "events2", "n2"))

    def loglik(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return stats.binom.logpmf(a, n1, first) + stats.binom.logpmf(c, n2, second)

    def loss(logit: float) -> float:
        if studies.measure == "OR":
            return -loglik(special.expit(logit + theta), special.expit(logit))
        larger = special.expit(logit)
        return -loglik(larger * np.exp(min(theta, 0)), larger * np.exp(-max(theta, 0)))

    least = optimize.minimize_scalar(loss, bounds=(-15, 15), method="bounded").fun
    root = np.sqrt(2 * max(loglik(a / n1, c / n2) + least, 0))
    return root * studies.se[at] / np.hypot(studies.se[at], tau)


def relative_error(method, whole: list[jc.Studies], held_out, error) -> float:
    places = list(map(held_out, whole))
    rest = [
        subset(each, np.arange(len(each)) != at) for each, at in zip(whole, places, strict=True)
    ]
    plain = jc.random_effects(rest)
    ours, theirs = (
        np.mean(list(map(error, whole, places, fits.theta, plain.tau)))
        for fits in (method(rest), plain)
    )
    return ours / theirs


def predict(whole: list[jc.Studies]) -> None:
    """Each error is over that of random effects, by two yardsticks.

    The usual one holds out the trial with the least se, and compares the prediction with its y in
    units of √(se² + τ²). But y and se are those that the normal likelihood misreads. The other,
    for counts, holds out the trial with the most events, and scores its table.
    """
    print("| Method | Likelihood | Converged | Usual yardstick | By the table |")
    counts = [each for each in whole if each.measure in ("OR", "RR")]
    methods = {
        "Copas": jc.fit_batch,
        "Average": jc.average,
        "No correction": partial(jc.average, models=["none"]),
    }
    for (name, method), sampling in product(methods.items(), ("normal", "own")):
        method = partial(method, sampling=sampling)
        settled = (method(whole).status == 0).sum()
        usual = relative_error(method, whole, lambda each: each.se.argmin(), usual_error)
        by_table = relative_error(method, counts, lambda each: events(each).argmax(), table_error)
        print(f"| {name} | {sampling} | {settled} | {usual:.3f} | {by_table:.3f} |", flush=True)


def both_summaries(studies: jc.Studies) -> dict[str, Summary]:
    """What `fit` shows, and all that the report does."""
    report = report_summary(jc.fit(studies))[0]
    report = replace(report, bias_test=bias_test(report.fit, 0.95, 199, 0, progress=False)[0])
    others = [row for row in report.others if row.method != "Copas–Shi"]
    return {"fit": replace(report, average=None, bias_test=None, others=others), "report": report}


def verdicts(whole: dict[str, jc.Studies]) -> None:
    counts: Counter[tuple[str, str]] = Counter()
    for name, studies in whole.items():
        summaries = both_summaries(studies)
        found = {command: findings(each).conclusion for command, each in summaries.items()}
        for command, summary in summaries.items():
            if faults := contradictions(summary):
                print(name, command, faults, flush=True)
            counts[command, found[command].name] += 1
            counts[command, "contradictions"] += bool(faults)
            counts[command, "precise studies disagree"] += bool(summary.precise)
        counts["report", "more confident than fit"] += found["report"].value > found["fit"].value
        counts["fit", "over 200 words"] += len(str(summaries["fit"]).split()) > 200
        counts["fit", "arbitrary estimate"] += summaries["fit"].plateau is not None
    print(pd.Series(counts).sort_index().to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["predict", "verdicts"])
    parser.add_argument("--every", type=int, default=1, help="take only one analysis in so many")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jc.CopasWarning)
    chosen = dict(list(analyses().items())[:: given.every])
    predict(list(chosen.values())) if given.check == "predict" else verdicts(chosen)
