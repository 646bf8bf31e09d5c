"""A design as it is stored, and the migrations from older formats. See docs/simulation.md.

The words and numbers here describe what was once written, so they must not follow later changes
to the priors.
"""

import json
import re
from collections.abc import Mapping
from typing import NotRequired, TypedDict, cast

from jaxcopas.data.types import Record
from jaxcopas.simulation.scenarios import ScenarioValue, without_paper

FORMAT_VERSION = 3
# Keys whose default has changed, with what a study that did not store them began with.
CHANGED_DEFAULTS = {"calibration": "chi2", "sampling": "normal"}


class StoredDesign(TypedDict):
    """The "design" of design.json. A generator or sampler of the user's is its fingerprint."""

    seed: int
    replicates: int
    scenarios: list[dict[str, ScenarioValue]]
    se: dict[str, Record | str]
    generator: str | None
    estimators: list[Record]
    model: NotRequired[Record | None]
    intervals: list[str]
    level: float
    widths: bool
    wald: bool
    calibration: str
    sampling: str


# Format 2 gave each mechanism's prior in words. These are the same priors as values.
_FIXED_PRIORS: dict[str, Record] = {
    "every study is published": {"prior": {}},
    "every study is published; a share from 0.02 to 0.4 of the true effects have an added normal "
    "term, which brings from 0.5 to 0.95 of tau^2; its mean brings c^2 of that, with c from -0.95 "
    "to 0.95; each is uniform": {
        "effects": {"name": "outliers"},
        "prior": {
            "outlier_share": [0.02, 0.4],
            "outlier_variance": [0.5, 0.95],
            "outlier_skew": [-0.95, 0.95],
        },
    },
    "a share U of the results short of significance are pushed past it, by a mean in z that is "
    "uniform from 0.2 to 1; the rest meet the steps at 0.025, 0.5": {
        "favours": "positive",
        "prior": {"pushed": [0, 1], "kept": [0, 1], "contrary": [0, 1], "overshoot": [0.2, 1]},
    },
    "the chance is f + (1 - f) Phi(a + b z), with Phi(a) from 0.1 to 0.45, b from 0.5 to 1.3 and f "
    "from 0 to 0.1, each uniform; values at which Phi(a + b z) would average under 0.15 for a "
    "typical study are cut out, with their weight": {
        "favours": "positive",
        "prior": {
            "chances": [0.1, 0.45],
            "slopes": [0.5, 1.3],
            "highest_floor": 0.1,
            "least_share": 0.15,
        },
    },
}
_STEP_PRIORS = ("each weight is U times the one before", "each weight is U, divided by the largest")
_COPAS_PRIOR = re.compile(
    r"the least precise study's chance p is uniform from (\S+) to 1, "
    r"the most precise one's is p \+ \(1 - p\) sqrt\(U\), and \|rho\| is (\S+) U"
)
_DEFAULT_SCALES = {"theta_scale": 3.0, "tau_scale": 1.0, "slope_scale": 2.0}


def _with_values(record: Record) -> Record:
    """Any table within an estimator of format 2, as in format 3. Unknown words are kept."""
    match record:
        case {"method": "average"}:
            return record | {"default_scales": _DEFAULT_SCALES}
        case {"prior": str(words)} if words in _FIXED_PRIORS:
            return record | _FIXED_PRIORS[words]
        case {"prior": str(words), "cuts": list(cuts)} if words in _STEP_PRIORS:
            return record | {"prior": {"bands": len(cuts) + 1, "monotone": record["monotone"]}}
        case {"prior": str(), "bounds": dict(bounds)}:
            return record | {"prior": bounds}
        case {"prior": str(words)} if found := _COPAS_PRIOR.fullmatch(words):
            prior = {"min_probability": float(found[1]), "max_rho": float(found[2])}
            return record | {"favours": "positive", "prior": prior}
    return record


def upgraded(design: StoredDesign, version: int) -> StoredDesign:
    """A design that was stored in format `version`, in today's format."""
    design = cast(StoredDesign, {**CHANGED_DEFAULTS, **design})
    # Format 1 called a generator's se "paper".
    if version < 2 and design["generator"]:
        design["scenarios"] = without_paper(design["scenarios"])
    if version < 3:
        text = json.dumps(design["estimators"])
        design["estimators"] = json.loads(text, object_hook=_with_values)
    return design


def _as_format_2_knew(record: Record) -> Record:
    """It had six digits of the Copas prior, and watched the code of `Custom` models only."""
    if record.keys() == {"min_probability", "max_rho"}:
        return {name: f"{value:g}" for name, value in cast(dict[str, float], record).items()}
    if "functions" in record and "bounds" not in record:
        del record["functions"]
    return record


def differences(
    first: Mapping[str, object], second: Mapping[str, object], version: int
) -> list[str]:
    """The keys in which two designs differ, `replicates` aside, as far as that format can tell."""

    def known(design: Mapping[str, object], key: str) -> object:
        if version < 3 and key in ("estimators", "model"):
            return json.loads(json.dumps(design.get(key)), object_hook=_as_format_2_knew)
        return design.get(key)

    keys = [key for key in {**first, **second} if key != "replicates"]
    return [key for key in keys if known(first, key) != known(second, key)]
