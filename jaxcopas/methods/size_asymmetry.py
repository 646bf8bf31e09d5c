"""Tests of funnel asymmetry that regress on a study's size, which its result cannot affect."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcopas.data.errors import FEWEST_STUDIES, InputError
from jaxcopas.data.moderators import moderators_from
from jaxcopas.data.studies import Studies
from jaxcopas.data.tables import Counts, se_from_sizes, tables_of
from jaxcopas.methods.arguments import OneDataSet, as_studies, say_ignored
from jaxcopas.methods.asymmetry import Egger, Wording, egger_test, funnel_regression
from jaxcopas.methods.random_effects import random_effects

_EGGER = (
    "Egger M, Davey Smith G, Schneider M, Minder C. Bias in meta-analysis detected by a simple, "
    "graphical test. BMJ 1997;315(7109):629–634."
)
_PETERS = (
    "Peters JL, Sutton AJ, Jones DR, Abrams KR, Rushton L. Comparison of two methods to detect "
    "publication bias in meta-analysis. JAMA 2006;295(6):676–680."
)
_PUSTEJOVSKY_RODGERS = (
    "Pustejovsky JE, Rodgers MA. Testing for funnel plot asymmetry of standardized mean "
    "differences. Research Synthesis Methods 2019;10(1):57–71."
)
_NO_TEST = "the studies are of one size or too few, or the line is exact"


class Peters(Egger[float]):
    """The regression y = theta + bias/size, weighted by 1/(1/events + 1/non-events).

    Attributes
    ----------
    bias
        The slope on the inverse of the study's size.
    t, df, p_value
        The two-sided t test of bias = 0.
    theta, se
        The effect extrapolated to an infinite size, and its standard error.

    Examples
    --------
    >>> counts = {"ai": [0, 1, 2, 0, 5], "n1i": [116, 44, 208, 130, 151],
    ...           "ci": [3, 3, 9, 7, 6], "n2i": [117, 35, 195, 136, 157]}
    >>> import pandas as pd
    >>> test = jc.peters_test(jc.read_studies(pd.DataFrame(counts), measure="OR"))
    >>> round(test.t, 2), test.df
    (-0.09, 3.0)
    """

    __slots__ = ()

    def _wording(self) -> Wording:
        return Wording("Peters's test", "1/size", "an infinite size", _NO_TEST)


class PustejovskyRodgers(Egger[float]):
    """Egger's regression with √(1/n1 + 1/n2) for each standard error, in the weights too.

    Attributes
    ----------
    bias
        The slope on √(1/n1 + 1/n2).
    t, df, p_value
        The two-sided t test of bias = 0.
    theta, se
        The effect extrapolated to an infinite size, and its standard error.

    Examples
    --------
    >>> table = {"SMD": [0.9, 0.6, 0.5, 0.2], "SE": [0.47, 0.32, 0.23, 0.14],
    ...          "n1": [10, 20, 40, 100], "n2": [10, 20, 40, 100]}
    >>> import pandas as pd
    >>> test = jc.pustejovsky_rodgers_test(pd.DataFrame(table))
    >>> round(test.bias, 2), test.df
    (2.38, 2.0)
    """

    __slots__ = ()

    def _wording(self) -> Wording:
        name = "Pustejovsky and Rodgers's test"
        return Wording(name, "sqrt(1/n1 + 1/n2)", "an infinite size", _NO_TEST)


def _line(y: np.ndarray, se: np.ndarray, covariate: np.ndarray) -> list[float]:
    """The fields of `Egger`."""
    if len(y) < FEWEST_STUDIES:
        return [math.nan] * len(Egger._fields)
    block = y[None], se[None], np.ones((1, len(y)), bool)
    return [float(each[0]) for each in funnel_regression(block, covariate[None])]


def _peters(y: np.ndarray, tables: Counts) -> Peters:
    # Without both events and non-events a study has no weight.
    weighed = (0 < tables.events) & (tables.events < tables.size)
    events, size = tables.events[weighed], tables.size[weighed]
    return Peters(*_line(y[weighed], np.sqrt(1 / events + 1 / (size - events)), 1 / size))


def peters_test(studies: OneDataSet) -> Peters:
    """Peters's test of funnel asymmetry for counts: the regression of the effect on 1/size.

    Parameters
    ----------
    studies
        `Studies`, a data frame or a fit, with effects that were computed from 2×2 tables.

    Returns
    -------
    Peters
        With no test if the studies are all of one size, or the line fits exactly.

    Examples
    --------
    >>> counts = {"ai": [0, 1, 2, 0, 5], "n1i": [116, 44, 208, 130, 151],
    ...           "ci": [3, 3, 9, 7, 6], "n2i": [117, 35, 195, 136, 157]}
    >>> import pandas as pd
    >>> studies = jc.read_studies(pd.DataFrame(counts), measure="OR")
    >>> round(jc.peters_test(studies).p_value, 2)
    0.94
    """
    studies = as_studies(studies)
    if (tables := tables_of(studies)) is None:
        raise InputError(
            "Peters's test needs each group's events and patients; with only effects and standard "
            "errors, use egger_test"
        )
    say_ignored("Peters's test", studies)
    return _peters(studies.y, tables)


def pustejovsky_rodgers_test(studies: OneDataSet) -> PustejovskyRodgers:
    """Pustejovsky and Rodgers's test of funnel asymmetry for standardised mean differences.

    It is Egger's test without the part of each standard error that grows with the effect.

    Parameters
    ----------
    studies
        `Studies`, a data frame or a fit, with the measure "SMD" and both groups' sizes.

    Returns
    -------
    PustejovskyRodgers
        With no test if the studies are all of one size, or the line fits exactly.

    Examples
    --------
    >>> table = {"SMD": [0.9, 0.6, 0.5, 0.2], "SE": [0.47, 0.32, 0.23, 0.14],
    ...          "n1": [10, 20, 40, 100], "n2": [10, 20, 40, 100]}
    >>> import pandas as pd
    >>> round(jc.pustejovsky_rodgers_test(pd.DataFrame(table)).p_value, 3)
    0.026
    """
    studies = as_studies(studies)
    if (se := se_from_sizes(studies)) is None:
        raise InputError(
            "Pustejovsky and Rodgers's test needs standardised mean differences with both groups' "
            "sizes; with only effects and standard errors, use egger_test"
        )
    say_ignored("Pustejovsky and Rodgers's test", studies)
    return PustejovskyRodgers(*_line(studies.y, se, se))


class AsymmetryTest(NamedTuple):
    """`name` fits in a sentence. With moderators or clusters, `citation` is of the plain test."""

    name: str
    p_value: float
    citation: str


def _as_moderator(studies: Studies, covariate: np.ndarray) -> float:
    """The p-value of one more moderator in the random-effects regression."""
    others = [] if studies.moderators is None else [studies.moderators.matrix]
    # Any doubts about the moderators were told when the studies were made.
    design = replace(moderators_from(np.column_stack([*others, covariate])), is_reviewed=True)
    try:
        regression = random_effects(
            studies.y, studies.se, moderators=design, cluster=studies.cluster
        )
    except InputError:
        return math.nan
    return regression.coefficient(regression.moderator_names[-1]).p_value


def suited_asymmetry_test(studies: Studies) -> AsymmetryTest:
    """Peters's test for counts, Pustejovsky and Rodgers's for SMDs with sizes, or else Egger's."""
    tables, se = tables_of(studies), se_from_sizes(studies)
    test: Egger[float]
    if tables is not None:
        covariate, noun, citation = 1 / tables.size, "the inverse of the study's size", _PETERS
    elif se is not None:
        covariate, noun, citation = se, "the standard error at no effect", _PUSTEJOVSKY_RODGERS
    else:
        covariate, noun, citation = studies.se, "the standard error", _EGGER
    if studies.moderators is not None or studies.cluster is not None:
        return AsymmetryTest(f"regression on {noun}", _as_moderator(studies, covariate), citation)
    if tables is not None:
        test = peters_test(studies)
    else:
        test = egger_test(studies) if se is None else pustejovsky_rodgers_test(studies)
    return AsymmetryTest(test._wording().name, test.p_value, citation)
