"""The 774 Cochrane analyses in ../shared/yardsticks: do they fit, predict, and read rightly?

`predict` fits each by both likelihoods, and predicts its most precise trial from the rest.
`verdicts` holds the wording of `fit` and of the report against the table, and counts the verdicts.
"""

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from trial_designs import YARDSTICKS

import jaxcopas as jc
from jaxcopas.data.studies import subset
from jaxcopas.results.answer import findings

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from verdict_checks import contradictions


def analyses() -> dict[str, jc.Studies]:
    found = {}
    for kind in ("binary", "continuous"):
        for name, rows in pd.read_csv(YARDSTICKS / f"cochrane_{kind}.csv").groupby("meta"):
            figures = rows.drop(columns=["meta", "measure"]).reset_index(drop=True)
            found[name] = jc.read_studies(figures, measure=rows.measure.iloc[0])
    return found


def predict(whole: list[jc.Studies]) -> None:
    """Errors are in units of √(se² + τ²) of the trial, with τ from random effects on the rest."""
    rest = [subset(each, np.arange(len(each)) != each.se.argmin()) for each in whole]
    y, se = np.array([(each.y[each.se.argmin()], each.se.min()) for each in whole]).T
    plain = jc.random_effects(rest)
    own = jc.fit_batch(whole).sampling != "normal"
    print(f"{len(whole)} analyses, {own.sum()} with their own likelihood\n")
    print("| Likelihood | Method | Converged | Error over that of random effects | Where own |")
    for sampling in ("normal", "own"):
        for name, method in (("Copas", jc.fit_batch), ("Average", jc.average)):
            settled = (method(whole, sampling=sampling).status == 0).sum()
            theta = method(rest, sampling=sampling).theta
            errors = np.abs([theta - y, plain.theta - y]) / np.hypot(se, plain.tau)
            ratios = (np.divide(*errors[:, some].mean(axis=1)) for some in (slice(None), own))
            cells = " | ".join(f"{ratio:.3f}" for ratio in ratios)
            print(f"| {sampling} | {name} | {settled} | {cells} |", flush=True)


def verdicts(whole: dict[str, jc.Studies]) -> None:
    counts: Counter[tuple[str, str]] = Counter()
    for name, studies in whole.items():
        both = jc.fit(studies).summary(average=True)
        views = {"fit": replace(both, average=None), "report": replace(both, average_leads=True)}
        for command, summary in views.items():
            if faults := contradictions(summary):
                print(name, command, faults, flush=True)
            found = findings(summary)
            outcome = (
                "stands"
                if found.lead == found.plain
                else f"in doubt, evidence {found.evidence.name}"
            )
            counts[command, outcome if found.plain else "not clear uncorrected"] += 1
            counts[command, "contradictions"] += bool(faults)
        counts["fit", "arbitrary estimate"] += both.plateau is not None
    print(pd.Series(counts).sort_index().to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=["predict", "verdicts"])
    parser.add_argument("--every", type=int, default=1, help="take only one analysis in so many")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jc.CopasWarning)
    chosen = dict(list(analyses().items())[:: given.every])
    predict(list(chosen.values())) if given.check == "predict" else verdicts(chosen)
