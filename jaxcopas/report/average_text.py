"""How an average reads."""

import math
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.averaging.density import CAUCHY_SHARE
from jaxcopas.averaging.derivatives import DOUBTFUL
from jaxcopas.averaging.priors import SCALES
from jaxcopas.averaging.table import EFFECT, MISSING, PREDICTION, TAU
from jaxcopas.classical.clusters import few_clusters
from jaxcopas.classical.random_effects import random_effects
from jaxcopas.data.errors import FEW_STUDIES
from jaxcopas.data.results import Influence
from jaxcopas.data.studies import Studies
from jaxcopas.display.layout import WIDTH, Display, column_rows, displayed, printable, wrapped
from jaxcopas.display.numbers import ANALYSIS_SCALES, as_sentence, measure_name, shown, significant
from jaxcopas.report.knowledge import Stated
from jaxcopas.report.sampling_caveat import likelihood_in_words, sampling_notes

if TYPE_CHECKING:
    from jaxcopas.averaging.result import Average, Gradient

DOUBT = (
    "the integration is doubtful, so an interval's ends may be off; raise draws, or if tau dwarfs "
    "the standard errors, raise theta_scale and tau_scale"
)
GRADIENT_DOUBT = (
    f"the integration leaves the derivatives an error of over {DOUBTFUL:.0%} of the largest; "
    "raise draws"
)
NO_DERIVATIVE = (
    "there is no derivative in the standard errors: they are all equal, and the Copas prior "
    "changes abruptly once they differ"
)
JUMPS = (
    "Under a step or p-hacking the average jumps as a study crosses a cut, such as p = 0.05; "
    "derivatives do not show that."
)
WIDE_NORMAL = f"{1 - CAUCHY_SHARE:.0%} normal and {CAUCHY_SHARE:.0%} Cauchy"
RECORDED = (
    "weights", "prior_weights", "bf_selection", "bf_effect", "priors", "design_effect",
    "integration_error", "doubtful", "status", "sampling",
)  # fmt: skip
SPREAD_PLACES = {"tau": TAU, "N": MISSING, "prediction": PREDICTION}
_LABELS = {
    "theta": "Effect (theta)",
    "tau": "Heterogeneity (tau)",
    "N": "Studies in all (N)",
    "effect": "Effect at the mean moderators",
    "prediction": "True effect in a new study",
}
# With a fifth published, the average's interval has covered as little as 85%.
_FEW_PUBLISHED = 0.25
_AT_RANDOM = " Under no selection, studies are lost at random."
_DIRECTIONS = {"either": "results of either sign"}


def most_are_missing(result: "Average") -> list[str]:
    """A caveat if so few of one data set's studies were published that the priors are strained."""
    known = Stated.of(result._data, 0)
    if known is None or known.n >= _FEW_PUBLISHED * known.least:
        return []
    return [
        f"Only {known.n / known.least:.0%} of the studies were published. The average's priors "
        "hardly allow selection that severe, so it leans to random loss and may correct too little."
    ]


def notes(result: "Average") -> list[str]:
    """The caveats of one data set."""
    names = [name for name, place in SPREAD_PLACES.items() if result._is_doubtful(place)]
    if result.doubtful:
        names.insert(0, "the effect")
    found = [f"For {' and '.join(names)}, {DOUBT}."] if names else []
    if result.n < FEW_STUDIES:
        found.append(f"With only {result.n} studies, the correction rests largely on the priors.")
    if result.studies is not None:
        found += most_are_missing(result)
        found += few_clusters(result._data.reported, 0)
        found += sampling_notes(result._data, 0, result.studies)
    if result.design_effect > 1.05:
        found.append(
            f"For their clusters, the {result.n} effects count as "
            f"{result.n / result.design_effect:.1f} independent ones."
        )
    return found


def _factor(value: float) -> str:
    if value > 1e4 or value < 1e-4:
        return "over 10,000" if value > 1 else "under 0.0001"
    return significant(value)


def _span(values: ArrayLike, form: str) -> str:
    """One number, or its range over the usable data sets."""
    ends = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return " to ".join(dict.fromkeys(format(end, form) for end in ends))


def _prior_lines(result: "Average") -> list[str]:
    given = result._priors
    words = {part.name: part.mechanism.prior.words for part in given.components}

    def scale(name: str) -> str:
        if result.studies is not None:
            return significant(result._scales[name])
        default = f"{SCALES[name]:g} times the geometric mean of se"
        return default if getattr(given, name) is None else "as given"

    chance = _span(result._prior[..., 1].sum(axis=1), ".3g")
    null = f", or exactly 0 with probability {chance}" if given.null_weight else ""
    lines = [
        f"effect: {WIDE_NORMAL}, about 0 with scale {scale('theta_scale')}{null}",
        f"tau: half-Cauchy with scale {scale('tau_scale')}",
    ]
    if result.moderator_names:
        lines.append(f"slopes, per SD of a moderator: {WIDE_NORMAL}, scale {scale('slope_scale')}")
    lines.append(f"selection favours {_DIRECTIONS.get(given.favours, f'{given.favours} results')}")
    lines += [
        f"{name} ({_span(weight, '.0%')}): {words[name]}"
        for name, weight in result.prior_weights.items()
    ]
    filled = (
        textwrap.fill(printable(line), WIDTH, initial_indent="  ", subsequent_indent="    ")
        for line in lines
    )
    return ["Priors, with U uniform from 0 to 1:", *filled]


def _estimate_rows(result: "Average", studies: Studies, level: float) -> list[list[str]]:
    estimates = result._estimates(level)
    plain, heading = random_effects(studies), f"{100 * level:g}% interval"
    uncorrected: dict[str, Sequence[float]] = {
        "theta": (plain.theta, *plain.confint("theta", level))
    }
    uncorrected |= {"tau": (plain.tau,), "N": (len(studies),)}
    for name, slope in zip(result.moderator_names, plain.beta, strict=True):
        uncorrected[f"slope:{name}"] = slope, *plain.confint(name, level)

    def cells(values: Sequence[float], show: Callable[[float], str]) -> list[str]:
        return [show(values[0]) if values else "", " to ".join(map(show, values[1:]))]

    labels = _LABELS | {"theta": "Intercept (theta)"} if result.moderator_names else dict(_LABELS)
    rows = [["", "Average", heading, "Uncorrected", heading]]
    if studies.transform:
        lead = "effect" if result.moderator_names else "theta"
        both = (studies.back_transform(x.get(lead, ())).tolist() for x in (estimates, uncorrected))
        label = measure_name(studies).capitalize()
        if result.moderator_names:
            label += " at the mean moderators"
        rows.append([label, *(cell for values in both for cell in cells(values, significant))])
        labels["theta"] = f"{labels['theta'][:-1]}, {ANALYSIS_SCALES[studies.transform]})"
    for name, values in estimates.items():
        width = values[2] - values[1] if "slope:" in name else 4 * result._found.sd[0, EFFECT]
        scale = 1000 if name == "N" else width

        def show(value: float, scale: float = scale) -> str:
            return shown(value, scale)

        label = labels.get(name) or printable(f"Slope of {name.removeprefix('slope:')}")
        rows.append([label, *cells(values, show), *cells(uncorrected.get(name, ()), show)])
    return rows


def _one(result: "Average", studies: Studies, level: float) -> Display:
    weights = sorted(result.weights.items(), key=lambda item: -item[1])
    factors = [f"{_factor(result.bf_effect)} for an effect"]
    if not math.isnan(result.bf_selection):
        factors.append(f"{_factor(result.bf_selection)} for selection")
    known = Stated.of(result._data, 0)
    shares = "; ".join(f"{printable(name)}: {weight:.0%}" for name, weight in weights)
    key = [
        f"Bayes factors: {' and '.join(factors)}.",
        textwrap.fill(f"Posterior weights. {shares}.", WIDTH, subsequent_indent="  "),
        "Posterior means and intervals; uncorrected is random effects, by maximum likelihood.",
        *likelihood_in_words(result._data, 0),
        *([wrapped(known.sentences + _AT_RANDOM * (known.least > known.n))] if known else []),
        *_prior_lines(result),
    ]
    headline = f"Average over mechanisms of selection: {result.n} published studies"
    return Display(headline, _estimate_rows(result, studies, level), key, notes(result))


def _many(result: "Average", level: float) -> Display:
    lower, upper = result.confint("theta", level)
    columns = {"n": result.n, "theta": result.theta, "lower": lower, "upper": upper}
    columns |= {"tau": result.tau, "N": result.N, "doubtful": result.doubtful}
    headline = (
        f"Average over mechanisms of selection: {len(lower):,} data sets, with {100 * level:g}% "
        "intervals for theta"
    )
    return Display(headline, column_rows(columns, "Data set"), _prior_lines(result))


def gradient_doubts(found: "Gradient") -> dict[str, np.ndarray]:
    """Each caveat, and whether it applies to each data set."""
    return {
        GRADIENT_DOUBT: np.asarray(found.integration_error) > DOUBTFUL,
        NO_DERIVATIVE: (np.isnan(found.se) & ~np.isnan(found.y)).any(axis=-1),
    }


def gradient(found: "Gradient") -> Display:
    rows = Influence(found.y, found.se)._display().rows
    scales = (f"{name} {_span(getattr(found, name), 'z.2g')}" for name in SCALES)
    key = [
        wrapped(f"In the scales of the priors: {', '.join(scales)}."),
        f"Integration error: {_span(found.integration_error, '.0%')} of the largest derivative.",
        wrapped(JUMPS),
    ]
    return Display("Gradient: the derivative of the posterior mean in each study's data", rows, key)


def study_columns(result: "Average") -> dict[str, np.ndarray]:
    """For each study: its data, and the derivatives in them of the effect at mean moderators."""
    studies, found = result.studies, result._gradient(EFFECT)
    assert studies is not None
    return {"effect": studies.y, "se": studies.se, "influence": found.y, "se_influence": found.se}


def study_rows(result: "Average", most: int | None = None) -> list[list[str]]:
    """A header, then the studies, or the `most` that pull hardest for their standard error."""
    studies, columns = result.studies, study_columns(result)
    assert studies is not None
    pull = columns["influence"] * studies.se
    scale = f" ({ANALYSIS_SCALES[studies.transform]})" if studies.transform else ""
    typical, largest = float(np.median(studies.se)), float(np.abs(pull).max())
    cells = {
        "Study": [printable(label) for label in studies.labels],
        f"Effect{scale}": [shown(value, typical) for value in studies.y],
        f"SE{scale}": [shown(value, typical) for value in studies.se],
        "Influence": [shown(value) for value in columns["influence"]],
        "Shift per SE": [shown(value, 10 * largest) for value in pull],
        "Influence of its SE": [shown(value) for value in columns["se_influence"]],
    }
    order = np.argsort(-np.abs(pull), kind="stable")[:most] if most else range(len(studies))
    return [list(cells), *([column[i] for column in cells.values()] for i in order)]


def influence_notes(result: "Average") -> list[str]:
    doubts = gradient_doubts(result._gradient(EFFECT))
    return [JUMPS, *(as_sentence(doubt) for doubt, applies in doubts.items() if applies)]


def influence_key(result: "Average") -> str:
    what = "effect at the mean moderators" if result.moderator_names else "effect"
    key = (
        f"Influence: how far the average's {what} follows a small change in the study's effect, or "
        "in its SE. Shift per SE: the influence times the study's SE."
    )
    return " ".join([key, *influence_notes(result)])


@displayed
class AverageSummary(NamedTuple):
    """An average with its intervals at one level. It prints as a table."""

    result: "Average"
    level: float

    def _display(self) -> Display:
        if self.result.studies is None:
            return _many(self.result, self.level)
        return _one(self.result, self.result.studies, self.level)
