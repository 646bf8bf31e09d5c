"""The analyses of a report, all computed here before any is written or drawn."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxcopas.classical.asymmetry import fail_safe_n, size_based_se
from jaxcopas.classical.copas_shi import CopasShi, copas_shi
from jaxcopas.classical.copas_shi_fits import maximise
from jaxcopas.classical.estimates import Coefficient
from jaxcopas.classical.least_squares import METHODS
from jaxcopas.classical.random_effects import RandomEffects, random_effects
from jaxcopas.data.batch_building import listed_batch
from jaxcopas.data.errors import InputError
from jaxcopas.data.results import DRAWS, LikelihoodRatio
from jaxcopas.data.studies import Studies
from jaxcopas.display.numbers import as_sentence
from jaxcopas.fitting.batching import fit_all
from jaxcopas.fitting.calibration import can_test_bias
from jaxcopas.fitting.fit import checked_fit
from jaxcopas.fitting.options import Options
from jaxcopas.fitting.result import Fit
from jaxcopas.fitting.sensitivity import (
    Sensitivity,
    region_sensitivity,
)
from jaxcopas.report.comparison import MethodEffect, central_effect, has_simple_design
from jaxcopas.report.influence import cluster_label, effects_without_clusters
from jaxcopas.report.summary import Summary, compile_average, summarise
from jaxcopas.report.tipping import CHANCES
from jaxcopas.runtime.programs import precompile

_FEW_REPLICATES, _MANY_REPLICATES = 199, 999
_UNCORRECTED = {
    "common": "Common effect",
    "DL": "Random effects, DerSimonian–Laird",
    "ML": "Random effects, maximum likelihood",
    "REML": "Random effects, REML",
}


@dataclass(frozen=True, eq=False)
class Analysis:
    """A part that these studies do not allow is None; `copas_shi` is then a sentence on why.

    `replicates` and `seed` are those of the bootstrap test of bias, once it has been made.
    """

    summary: Summary
    uncorrected: dict[str, RandomEffects]
    fail_safe_n: float | None
    by_region: Sensitivity
    copas_shi: CopasShi | str
    effects_without: np.ndarray | None
    replicates: int = 0
    seed: int = 0

    def uncorrected_effect(self, method: str) -> MethodEffect:
        effect = central_effect(self.uncorrected[method], self.summary.fit.studies)
        return MethodEffect.of(_UNCORRECTED[method], "no correction", effect, self.summary.level)


def is_borderline(p: float, replicates: int, level: float, errors: float = 2) -> bool:
    """Whether another seed could put a bootstrap p-value on the other side of the line."""
    return abs(p - (1 - level)) < errors * math.sqrt(p * (1 - p) / replicates)


def bias_test(
    fit: Fit, level: float, replicates: int | None, seed: int, progress: bool
) -> tuple[LikelihoodRatio | None, int]:
    """Unless told how many replicates to draw, it draws many only where they could matter."""
    if fit.clustered or not can_test_bias(fit._fitted):
        return None, 0
    count = replicates or _FEW_REPLICATES
    test = fit.bias_test(count, seed, progress)
    if replicates is None and is_borderline(test.p_value, count, level, errors=3):
        return bias_test(fit, level, _MANY_REPLICATES, seed, progress)
    return test, count


def _copas_shi(studies: Studies, level: float) -> tuple[CopasShi | str, list[MethodEffect]]:
    if not has_simple_design(studies):
        return "There is no Copas–Shi analysis: it cannot allow for moderators or clusters.", []
    try:
        se = size_based_se(studies)
        classic = copas_shi(studies) if se is None else copas_shi(studies.y, se)
    except InputError as error:
        return f"There is no Copas–Shi analysis: {error}.", []
    if classic.adjusted is None:
        return classic, []
    theta, spread = classic.path.theta[classic.adjusted], classic.path.se[classic.adjusted]
    row = MethodEffect.of("Copas–Shi", "Copas–Shi", Coefficient(theta, spread, np.inf), level)
    return classic, [] if row.side is None else [row]


def _fragility(summary: Summary, without: np.ndarray | None) -> list[str]:
    """A caveat if one study moves the corrected effect by a quarter of its interval."""
    if without is None:
        return []
    theta, lower, upper = summary.corrected.numbers
    shifts = np.nan_to_num(np.abs(without - theta))
    if not shifts[most := shifts.argmax()] > (upper - lower) / 4:
        return []
    label, scale = cluster_label(summary.fit.studies, most), summary.scale
    return [
        f"The {summary.fit.model.describe().noun} estimate leans on single studies: without "
        f"{label}, the {scale.name} would be {scale.number(without[most])}."
    ]


def _other_programs(
    studies: Studies, options: Options, average: bool
) -> Iterator[Callable[[], object]]:
    """Short runs of the methods that have large programs of their own."""
    if average:
        yield lambda: compile_average(studies, options.sampling)
    if has_simple_design(studies):
        yield lambda: maximise(studies, np.array([np.inf]), np.zeros(1))


def report_summary(
    fit: Fit, level: float = 0.95, average: bool = True, draws: int = DRAWS
) -> tuple[Summary, CopasShi | str]:
    """All that a report's headline rests on but the test of bias, and the Copas–Shi analysis."""
    summary = summarise(fit, level, average=average, draws=draws)
    classic, adjusted = _copas_shi(fit.studies, level)
    return replace(summary, others=[*adjusted, *summary.others], average_leads=True), classic


def analyse(
    studies: Studies, options: Options, level: float, average: bool, draws: int, better: str | None
) -> Analysis:
    with precompile(_other_programs(studies, options, average)):
        fit = checked_fit(Fit(fit_all(listed_batch([studies]), options), studies))
        summary, classic = report_summary(fit, level, average, draws)
    without = effects_without_clusters(fit)
    doubts = [*summary.doubts, *_fragility(summary, without), *map(as_sentence, studies.warnings)]
    summary = replace(summary, doubts=doubts, better=better)
    chances = np.append(CHANCES, fit.region.min_probability)
    return Analysis(
        summary=summary,
        uncorrected={method: random_effects(studies, method=method) for method in METHODS},
        fail_safe_n=float(fail_safe_n(studies)) if has_simple_design(studies) else None,
        by_region=region_sensitivity(fit, probabilities=chances, level=level),
        copas_shi=classic,
        effects_without=without,
    )


def with_bias_test(
    analysis: Analysis, replicates: int | None, seed: int, progress: bool
) -> Analysis:
    """It takes longest, and no figure needs it."""
    summary = analysis.summary
    test, count = bias_test(summary.fit, summary.level, replicates, seed, progress)
    return replace(analysis, summary=replace(summary, bias_test=test), replicates=count, seed=seed)
