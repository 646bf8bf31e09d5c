"""The average on the field's benchmark: all conditions and both halves, beside RoBMA.

    python benchmarks/average.py DIR ROW REPLICATES [FAMILY ...]

The data are those of `jaxcopas benchmark` with seed 0. Many conditions share a batch here, which is
quicker. Finished batches are kept in DIR.
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import jaxcopas as jc
from jaxcopas.data.batch import pieces
from jaxcopas.study.benchmark.families import FAMILIES, HALVES
from jaxcopas.study.benchmark.scores import published
from jaxcopas.study.design import parse_design
from jaxcopas.study.drawing import replicate_data

# Integration error at this setting is far below the sampling error that is being measured.
DRAWS = 25
BATCH = 3000


def average(sets, truth, **options):
    found = jc.average(sets, draws=DRAWS, **options)
    lower, upper = found.confint()
    return found.theta, (lower <= truth) & (truth <= upper), upper - lower, found.doubtful


def full(sets, truth):
    fits = jc.fit_batch(sets)
    covered = fits.lr_test(theta=truth).p_value >= 0.05
    return fits.theta, covered, np.full(len(sets), np.nan), ~fits.converged


ROWS = {
    "like-robma": lambda *given: average(*given, favours="positive", null_weight=0.5),
    "default": average,
    "full": full,
}


def data_of(design, scenario, replicates):
    data = replicate_data(0, scenario, np.arange(replicates), {}, design.generator)
    return [
        (*data.flat(row), None, data.flat_clusters(row) if data.clustered else None)
        for row in np.arange(replicates)[:, None]
    ]


def results(folder, family, row, replicates):
    """Errors, coverage, widths and flags, each of shape (conditions, replicates)."""
    design = parse_design({"generator": family, "replicates": 2, "estimators": ["mean"], "seed": 0})
    parts = []
    for index, scenarios in enumerate(pieces(design.scenarios, BATCH // replicates)):
        path = Path(folder, f"{row}-{family}-{replicates}-{index}.npy")
        if not path.exists():
            sets = [one for each in scenarios for one in data_of(design, each, replicates)]
            truth = np.repeat([each.theta for each in scenarios], replicates)
            theta, *rest = ROWS[row](sets, truth)
            np.save(path, np.reshape([theta - truth, *rest], (4, -1, replicates)))
        parts.append(np.load(path))
    return np.concatenate(parts, axis=1)


def score(error, covered, width, flagged):
    count, replicates = error.shape
    rmse = np.sqrt((error**2).mean(axis=1))
    rmse_error = (error**2).std(axis=1, ddof=1) / (2 * np.maximum(rmse, 1e-300))
    errors = (rmse_error, covered.std(axis=1, ddof=1))
    mcse = [np.linalg.norm(each) / np.sqrt(replicates) / count for each in errors]
    return (
        f"RMSE {rmse.mean():.4f} ({mcse[0]:.4f})  coverage {covered.mean():.4f} ({mcse[1]:.4f})  "
        f"width {width.mean():.3f}  flagged {flagged.sum():.0f} of {error.size}"
    )


if __name__ == "__main__":
    folder, row, replicates, *families = sys.argv[1:]
    Path(folder).mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jc.CopasWarning)
    for family in families or FAMILIES:
        found, conditions = (
            results(folder, family, row, int(replicates)),
            FAMILIES[family].conditions,
        )
        for half in HALVES:
            chosen = conditions(half)
            kept = [condition in chosen for condition in conditions("all")]
            print(f"{family:9}{half:9}{score(*found[:, kept])}")
        robma = published(family).set_index("estimator").loc["RoBMA"]
        print(f"{family:9}RoBMA    RMSE {robma.rmse}  coverage {robma.coverage}", flush=True)
