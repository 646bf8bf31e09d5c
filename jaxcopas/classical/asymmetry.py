"""The usual checks of a funnel plot, for one data set or many."""

import math
from dataclasses import replace
from typing import Generic, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.classical.least_squares import heterogeneity, regress
from jaxcopas.classical.random_effects import (
    Coefficient,
    pool,
    random_effects,
    theta_in_words,
    theta_interval,
)
from jaxcopas.data.batch import Block
from jaxcopas.data.checks import normal_quantile
from jaxcopas.data.errors import FEWEST_STUDIES, InputError
from jaxcopas.data.moderators import identifies_slopes, moderators_from
from jaxcopas.data.results import Interval, result_json
from jaxcopas.data.studies import Studies
from jaxcopas.data.tables import Cells, se_from_sizes, tables_of
from jaxcopas.data.types import Number
from jaxcopas.display.layout import Display, column_rows, displayed
from jaxcopas.display.numbers import p_value
from jaxcopas.inputs.arguments import (
    AnyDataSets,
    OneDataSet,
    as_studies,
    each_data_set,
    say_ignored,
)

_MOST_TRIMS = 100


class Wording(NamedTuple):
    """What a regression test, its covariate and the place of its intercept are called."""

    name: str
    covariate: str
    origin: str
    why_undefined: str


@displayed
class Egger(NamedTuple, Generic[Number]):
    """The regression y = theta + bias · se, weighted by 1/se². For many data sets, of arrays.

    Attributes
    ----------
    bias
        The slope on the standard error.
    t, df, p_value
        The two-sided t test of bias = 0, with n − 2 degrees of freedom.
    theta, se
        The effect extrapolated to a standard error of 0, and its own standard error.

    Examples
    --------
    >>> test = jc.egger_test(jc.load_example("egger2001"))
    >>> round(test.bias, 2), round(test.t, 2), test.df
    (-1.6, -5.78, 14.0)
    >>> test.confint()
    0.0273 to 0.1720 (95% interval, Student's t)
    """

    bias: Number
    t: Number
    df: Number
    p_value: Number
    theta: Number
    se: Number

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval[Number]:
        """The confidence interval for the effect at a standard error of 0.

        Parameters
        ----------
        name
            Only "theta".
        level
            The confidence level.

        Returns
        -------
        Interval
            A t interval.
        """
        return theta_interval(self, name, level, self.df)

    def to_json(self, level: float = 0.95) -> str:
        """The result as a record to store.

        Parameters
        ----------
        level
            The confidence level of the intervals.

        Returns
        -------
        str
            Strict JSON with a format version, in which NaN is null.
        """
        return result_json(self, level)

    def _wording(self) -> Wording:
        undefined = "the standard errors are equal or the line is exact"
        return Wording("Egger's test", "the standard error", "se = 0", undefined)

    def _display(self) -> Display:
        words = self._wording()
        title = f"{words.name} of funnel asymmetry"
        if np.ndim(self.theta):
            return Display(title, column_rows(self._asdict(), "Data set"))
        one = Egger(*map(float, self))
        if np.isnan(one.p_value):
            return Display(f"{title}: undefined, as {words.why_undefined}")
        test = f"{p_value(one.p_value)} (t = {one.t:.2f} on {one.df:.0f} df)"
        key = [
            f"Slope on {words.covariate}: {one.bias:.3g}",
            f"Effect at {words.origin}: {theta_in_words(one, one.df)}",
        ]
        return Display(f"{title}: {test}", key=key)


@displayed
class TrimAndFill(NamedTuple, Generic[Number]):
    """The DerSimonian–Laird fit with mirror images of studies added. For many data sets, of arrays.

    Attributes
    ----------
    theta, se
        The mean effect and its standard error.
    tau
        The standard deviation of the true effects.
    N, missing
        The number of studies in all, and of those added.
    side
        −1 if they were added on the left of the funnel plot, and 1 if on the right.

    Examples
    --------
    >>> filled = jc.trim_and_fill(jc.load_example("egger2001"))
    >>> round(filled.theta, 2), filled.missing, filled.side
    (-0.37, 7.0, 1.0)
    """

    theta: Number
    se: Number
    tau: Number
    N: Number
    missing: Number
    side: Number

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval[Number]:
        """The confidence interval for θ, which takes the added studies as real.

        Parameters
        ----------
        name
            Only "theta".
        level
            The confidence level.

        Returns
        -------
        Interval
            A Wald interval.
        """
        return theta_interval(self, name, level)

    def to_json(self, level: float = 0.95) -> str:
        """The result as a record to store.

        Parameters
        ----------
        level
            The confidence level of the intervals.

        Returns
        -------
        str
            Strict JSON with a format version, in which NaN is null.
        """
        return result_json(self, level)

    def _display(self) -> Display:
        if np.ndim(self.theta):
            return Display("Trim and fill", column_rows(self._asdict(), "Data set"))
        one = TrimAndFill(*map(float, self))
        if np.isnan(one.theta):
            return Display("Trim and fill: no estimate, as its iteration cycles")
        added = "Studies added"
        if one.missing:
            added += " on the left" if one.side < 0 else " on the right"
        key = [f"{added}: {one.missing:.0f}, making {one.N:.0f}"]
        return Display(f"Trim and fill: theta = {theta_in_words(one)}", key=key)


class _FailSafe(NamedTuple):
    N: float | np.ndarray


def _as_moderator(covariate: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """NaN for a data set in which it is constant."""
    x = (covariate * mask)[..., None]
    return np.where(identifies_slopes(x, mask)[:, None, None], x, np.nan)


def funnel_regression(block: Block, covariate: np.ndarray | None = None) -> Egger[np.ndarray]:
    """y on the covariate, by default se, weighted by 1/se² and with the dispersion estimated."""
    y, se, mask = block
    x = _as_moderator(se if covariate is None else covariate, mask)
    fit, df = regress(block, x, np.zeros(len(y))), mask.sum(axis=1) - 2
    dispersion = fit.squares / df
    # There is no test if the line fits to within rounding.
    dispersion[dispersion <= 1e-26 * ((y / se) ** 2).sum(axis=1)] = np.nan
    theta, bias = fit.coefficients.T
    theta_se, bias_se = np.sqrt(dispersion) * np.linalg.norm(fit.root, axis=2).T
    p = Coefficient(bias, bias_se, df).p_value
    return Egger(bias=bias, t=bias / bias_se, df=df, p_value=p, theta=theta, se=theta_se)


def egger_test(y: AnyDataSets, se: ArrayLike | None = None, mask: ArrayLike | None = None) -> Egger:
    """Egger's regression test of funnel asymmetry.

    Parameters
    ----------
    y, se
        Effects and their standard errors. `y` alone may instead be `Studies`, a data frame or a
        fit. For many data sets, give a list of those or of (y, se) pairs, or two arrays of shape
        (data sets, studies).
    mask
        False where a study, or the padding of an array, is to be left out.

    Returns
    -------
    Egger
        With no test if the standard errors are all equal, or the line fits exactly.

    Examples
    --------
    >>> jc.egger_test(jc.load_example("egger2001"))
    Egger's test of funnel asymmetry: p < 0.001 (t = -5.78 on 14 df)
    Slope on the standard error: -1.6
    Effect at se = 0: 0.0996 (95% interval 0.0273 to 0.1720)
    """
    return each_data_set("Egger's test", Egger, funnel_regression, y, se, mask)


def _missing_side(block: Block) -> np.ndarray:
    """−1 (left) if effects rise with se in a DerSimonian–Laird regression, and else 1 (right)."""
    x = _as_moderator(*block[1:])
    slope = regress(block, x, heterogeneity(block, x, "DL").tau2).coefficients[:, 1]
    return np.where(slope < 0, 1, -1)


def _trim_and_fill(block: Block) -> TrimAndFill[np.ndarray]:
    side, mask = _missing_side(block), block[2]
    # Turn each funnel so that studies are missing on the left, and sort it.
    turned = -side[:, None] * block[0]
    order = np.argsort(np.where(mask, turned, np.inf), axis=1, kind="stable")
    y, se = (np.take_along_axis(a, order, axis=1) for a in (turned, block[1]))
    n, place = mask.sum(axis=1), np.arange(mask.shape[1])
    missing = np.zeros(len(y), int)
    for _ in range(_MOST_TRIMS):
        kept = place < (n - missing)[:, None]
        centre = pool((y, se, kept), "DL").theta[:, None]
        # Rounding must not decide the sign of a study that lies at the centre.
        offset = np.where(np.abs(y - centre) > 1e-12 * np.abs(centre), y - centre, 0)
        ranks = 1 + np.where(mask, np.abs(offset), np.inf).argsort(axis=1, kind="stable").argsort(1)
        positive = (ranks * (mask & (offset > 0))).sum(axis=1)
        l0 = (4 * positive - n * (n + 1)) / (2 * n - 1)
        previous, missing = missing, np.clip(np.round(l0), 0, n - 2).astype(int)
        if (missing == previous).all():
            break
    filled = np.hstack([y, 2 * centre - y]), np.hstack([se, se]), np.hstack([mask, mask & ~kept])
    fit = pool(filled, "DL")
    found = TrimAndFill(
        theta=-side * fit.theta, se=fit.se, tau=fit.tau, N=n + missing, missing=missing, side=side
    )
    return TrimAndFill(*np.where(missing == previous, found, np.nan))


def trim_and_fill(
    y: AnyDataSets, se: ArrayLike | None = None, mask: ArrayLike | None = None
) -> TrimAndFill:
    """Duval and Tweedie's trim and fill, with the estimator L0 of the number of missing studies.

    Parameters
    ----------
    y, se
        Effects and their standard errors. `y` alone may instead be `Studies`, a data frame or a
        fit. For many data sets, give a list of those or of (y, se) pairs, or two arrays of shape
        (data sets, studies).
    mask
        False where a study, or the padding of an array, is to be left out.

    Returns
    -------
    TrimAndFill
        NaN where the iteration cycles.

    Examples
    --------
    >>> jc.trim_and_fill(jc.load_example("egger2001"))
    Trim and fill: theta = -0.365 (95% interval -0.711 to -0.020)
    Studies added on the right: 7, making 23
    """
    return each_data_set("trim and fill", TrimAndFill, _trim_and_fill, y, se, mask)


def fail_safe_n(
    y: AnyDataSets, se: ArrayLike | None = None, mask: ArrayLike | None = None
) -> float | np.ndarray:
    """Rosenthal's count of null studies that would lift the one-sided combined p to 0.05.

    Parameters
    ----------
    y, se
        Effects and their standard errors. `y` alone may instead be `Studies`, a data frame or a
        fit. For many data sets, give a list of those or of (y, se) pairs, or two arrays of shape
        (data sets, studies).
    mask
        False where a study, or the padding of an array, is to be left out.

    Returns
    -------
    float or array
        The count, rounded up: one for each data set.

    Examples
    --------
    >>> jc.fail_safe_n(jc.load_example("egger2001"))
    131.0
    """

    def count(block: Block) -> list[np.ndarray]:
        combined = (block[0] / block[1]).sum(axis=1) / normal_quantile(0.9)
        return [np.ceil(np.maximum(combined**2 - block[2].sum(axis=1), 0))]

    return each_data_set("the fail-safe N", _FailSafe, count, y, se, mask).N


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


def _peters(y: np.ndarray, tables: Cells[np.ndarray]) -> Peters:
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


def _with_moderator(studies: Studies, covariate: np.ndarray) -> float:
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
        return AsymmetryTest(f"regression on {noun}", _with_moderator(studies, covariate), citation)
    if tables is not None:
        test = peters_test(studies)
    else:
        test = egger_test(studies) if se is None else pustejovsky_rodgers_test(studies)
    return AsymmetryTest(test._wording().name, test.p_value, citation)
