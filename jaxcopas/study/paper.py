"""The design of the paper's Tables 1 and 2, and their printed figures."""

from pathlib import Path

import pandas as pd

DESIGN = Path(__file__).with_name("designs") / "paper.toml"
_KEYS = ["gamma1", "gamma2", "theta", "tau", "rho", "N0", "parameter"]
_MEASURES = {"bias": "bias", "sd": "sd", "rmse": "rmse", "cp": "coverage"}


def beside_the_paper(summary: pd.DataFrame) -> pd.DataFrame:
    """Each row of a summary with the printed figures, all times 100 as in the paper.

    Full-likelihood estimators meet the paper's full-likelihood columns, and the others its
    conditional ones.
    """
    rows = pd.read_csv(DESIGN.with_name("paper_tables.csv")).merge(summary, on=_KEYS)
    full = rows["estimator"].str.startswith(("full", "copas"))
    table = rows[["estimator", "table", *_KEYS]].copy()
    for printed, ours in _MEASURES.items():
        table[ours] = 100 * rows[ours]
        table[f"paper_{ours}"] = rows[f"fl_{printed}"].where(full, rows[f"cl_{printed}"])
    return table.join(rows[["failed", "no_estimate", "no_interval"]])
