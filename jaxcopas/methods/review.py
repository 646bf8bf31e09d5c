"""Everything that a report shows, computed in one place."""

from dataclasses import dataclass
from typing import Any

from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import Studies
from jaxcopas.inference.answers import LikelihoodRatio
from jaxcopas.inference.pooling import METHODS, RandomEffects
from jaxcopas.methods.asymmetry import Egger, TrimAndFill, egger_test, fail_safe_n, trim_and_fill
from jaxcopas.methods.copas_shi.analysis import CopasShi, copas_shi
from jaxcopas.methods.fitting import fit
from jaxcopas.methods.random_effects import random_effects
from jaxcopas.methods.sensitivity import Sensitivity, curve_sensitivity, region_sensitivity
from jaxcopas.results.summary import Summary, study_columns, summarise
from jaxcopas.search.problem import Region


@dataclass(frozen=True, eq=False)
class Analysis:
    """`copas_shi` is a sentence where that analysis is undefined."""

    summary: Summary
    bias_test: LikelihoodRatio
    replicates: int
    seed: int
    uncorrected: dict[str, RandomEffects]
    egger: Egger
    trim_and_fill: TrimAndFill
    fail_safe_n: float
    by_curve: Sensitivity
    by_region: Sensitivity
    copas_shi: CopasShi | str
    studies: dict[str, Any]


def analyse(
    studies: Studies,
    level: float,
    region: Region,
    replicates: int,
    seed: int,
    progress: bool,
    calibration: str,
) -> Analysis:
    result = fit(studies, calibration=calibration, **region._asdict())
    summary, bias = summarise(result, level), result.bias_test(replicates, seed, progress)
    try:
        classic: CopasShi | str = copas_shi(studies)
    except InputError as error:
        classic = f"There is no Copas–Shi analysis: {error}."
    return Analysis(
        summary,
        bias,
        replicates,
        seed,
        {method: random_effects(studies, method=method) for method in METHODS},
        egger_test(studies),
        trim_and_fill(studies),
        fail_safe_n(studies),
        curve_sensitivity(studies, level=level, max_rho=region.max_rho),
        region_sensitivity(
            studies,
            level=level,
            max_slope=region.max_slope,
            max_rho=region.max_rho,
            calibration=calibration,
        ),
        classic,
        study_columns(result),
    )
