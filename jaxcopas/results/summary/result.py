"""`Summary`: one fit with everything that a reader needs beside it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from jaxcopas.display.layout import Display, displayed
from jaxcopas.display.scales import Scale
from jaxcopas.inference.answers import Effect, Interval, LikelihoodRatio
from jaxcopas.inference.pooling import RandomEffects
from jaxcopas.methods.average.result import Average
from jaxcopas.methods.knowledge import Stated
from jaxcopas.methods.size_asymmetry import AsymmetryTest
from jaxcopas.results import comparison
from jaxcopas.results.comparison import MethodEffect
from jaxcopas.results.notes import wrong_direction
from jaxcopas.results.summary import answer, caveats, text
from jaxcopas.results.summary.leeway import Leeway
from jaxcopas.results.summary.subgroups import Subgroup
from jaxcopas.results.summary.tipping import Tipping

if TYPE_CHECKING:
    from jaxcopas.results.fit import Fit


@displayed
@dataclass(frozen=True, eq=False)
class Summary:
    """What to conclude from one fit, beside other methods. It prints as text and tables.

    Attributes
    ----------
    fit, level
        The fit, and the confidence level.
    shown_intervals
        The intervals that are printed, by parameter.
    uncorrected
        The random-effects fit, by maximum likelihood.
    effect
        The corrected effect at the average of any moderators, with its interval and p-value.
    slope_p_values
        The test of no slope, by moderator.
    leeway
        Which numbers move when a limit of the region is relaxed. They are printed with a star.
    doubts
        Reasons to distrust the fit, as sentences.
    others
        The corrections that the fit is compared with, such as trim and fill.
    asymmetry
        The test of funnel asymmetry that suits the data, with its `name` and `p_value`.
    exact
        With few events, the uncorrected effect by the tables' exact likelihood; otherwise None.
    average, bias_test
        The average over mechanisms and the test of no publication bias, or None if not asked for.
    selection_test
        The model's likelihood-ratio test of no selection, where that needs no bootstrap.
    tipping
        How much selection would leave the effect unclear, or None if it is not clear anyway.
    plateau
        The range of effects that fit almost equally well, if the estimate is arbitrary; or None.
    subgroups
        The effects in each level of each categorical moderator of up to 12 levels.
    average_leads
        Whether the answer and the table begin with the average, as in a report.

    Examples
    --------
    >>> summary = jc.fit(jc.load_example("egger2001")).summary()
    >>> {each.method: round(float(each.theta), 2) for each in summary.estimates[:2]}
    {'Uncorrected': -0.75, 'Copas, full likelihood': -0.09}
    """

    fit: "Fit"
    level: float
    shown_intervals: dict[str, Interval[float]]
    _all_intervals: Callable[[], tuple[dict[str, Interval[float]], list[str]]]
    uncorrected: RandomEffects
    effect: Effect[float]
    slope_p_values: dict[str, float]
    leeway: Leeway
    doubts: list[str]
    others: list[MethodEffect]
    asymmetry: AsymmetryTest
    exact: MethodEffect | None
    average: Average | None = None
    bias_test: LikelihoodRatio | None = None
    selection_test: LikelihoodRatio | None = None
    tipping: Tipping | None = None
    plateau: tuple[float, float] | None = None
    subgroups: Sequence[Subgroup] = ()
    average_leads: bool = False

    @property
    def answer(self) -> list[str]:
        """The verdict, and then a few questions, each with its answer."""
        return list(map(str, answer.paragraphs(self)))

    @property
    def known(self) -> Stated | None:
        """What was known of the missing studies, if anything."""
        return Stated.of(self.fit._fitted.data, self.fit._fitted.rows[0])

    @property
    def notes(self) -> list[str]:
        """At most three caveats."""
        return caveats.caveats(self)

    @property
    def asymmetry_p_value(self) -> float:
        """That of `asymmetry`."""
        return self.asymmetry.p_value

    @property
    def intervals(self) -> dict[str, Interval[float]]:
        """By parameter. That of alpha only repeats N's, so it is found when it is asked for."""
        return self._all_intervals()[0]

    @property
    def uncorrected_interval(self) -> tuple[float, float]:
        """The interval of the uncorrected θ."""
        return self.uncorrected.confint(level=self.level)

    @property
    def at_average(self) -> Effect[float] | None:
        """`effect` if there are moderators, and otherwise None."""
        return self.effect if self.fit.slopes else None

    @cached_property
    def _wrong_direction(self) -> list[str]:
        return wrong_direction(self.fit)

    @cached_property
    def scale(self) -> Scale:
        """How effects are shown, such as log odds ratios as odds ratios."""
        studies = self.fit.studies
        return Scale.of(studies, comparison.central_effect(self.uncorrected, studies).se)

    @cached_property
    def plain(self) -> MethodEffect:
        """The uncorrected effect, as a row of the comparison of methods."""
        return comparison.uncorrected_estimate(self.uncorrected, self.fit.studies, self.level)

    @property
    def corrected(self) -> MethodEffect:
        """The fit's row of that comparison."""
        return comparison.fit_estimate(self.fit, self.effect)

    @property
    def baseline(self) -> MethodEffect:
        """What the published studies show: the exact fit if there is one, and else `plain`."""
        return self.exact or self.plain

    @cached_property
    def averaged(self) -> MethodEffect | None:
        """The row of the average over mechanisms, if there is one."""
        return comparison.average_estimate(self.average, self.level) if self.average else None

    @property
    def main(self) -> list[MethodEffect]:
        """The fit and any average, the leading one first."""
        both = [self.corrected, *filter(None, [self.averaged])]
        return both[::-1] if self.average_leads else both

    @property
    def estimates(self) -> list[MethodEffect]:
        """The uncorrected effect, then each correction."""
        return [self.plain, *self.main, *self.others]

    @property
    def rows(self) -> list[MethodEffect]:
        """`estimates` as they are shown, with any exact fit beside the uncorrected one."""
        return [self.plain, *filter(None, [self.exact]), *self.estimates[1:]]

    def _display(self) -> Display:
        return text.display(self)
