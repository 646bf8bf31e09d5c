"""PET-PEESE (Stanley and Doucouliagos 2014): the effect extrapolated to a standard error of 0."""

from typing import Generic, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxcopas.classical.clusters import sandwich
from jaxcopas.classical.least_squares import regress
from jaxcopas.classical.random_effects import Coefficient, theta_in_words, theta_interval
from jaxcopas.data.batch import Block
from jaxcopas.data.checks import each, require
from jaxcopas.data.moderators import fewest_clusters, identifies_slopes
from jaxcopas.data.results import Interval, result_json
from jaxcopas.data.types import Number
from jaxcopas.display.layout import Display, column_rows, displayed
from jaxcopas.display.numbers import p_value
from jaxcopas.inputs.arguments import (
    FOR_BATCHES,
    AnyDataSets,
    Columns,
    data_sets,
    refuse_tracers,
    say_ignored,
)

_INTERCEPT = np.array([1.0, 0.0])


@displayed
class PetPeese(NamedTuple, Generic[Number]):
    """The intercept of the regression that PET-PEESE chose. For many data sets, of arrays.

    Attributes
    ----------
    theta, se
        The effect extrapolated to a standard error of 0, and its own standard error.
    df, p_value
        Of the two-sided t test of θ = 0.
    peese
        1 if the regression is on se² (PEESE), and 0 if it is on se (PET).
    pet_p_value
        The p-value of PET's intercept, which decided between the two.

    Examples
    --------
    >>> result = jc.pet_peese(jc.load_example("egger2001"))
    >>> round(result.theta, 2), result.peese, round(result.pet_p_value, 2)
    (0.03, 1.0, 0.01)
    """

    theta: Number
    se: Number
    df: Number
    p_value: Number
    peese: Number
    pet_p_value: Number

    def confint(self, name: str = "theta", level: float = 0.95) -> Interval[Number]:
        """The confidence interval of the chosen regression, which does not allow for the choosing.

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

    def _display(self) -> Display:
        if np.ndim(self.theta):
            return Display("PET-PEESE", column_rows(self._asdict(), "Data set"))
        one = PetPeese(*map(float, self))
        if np.isnan(one.theta):
            return Display(
                "PET-PEESE: undefined, as the standard errors are equal, the line is exact or "
                "there are only two clusters"
            )
        chosen = "PEESE" if one.peese else "PET"
        key = [f"This is the intercept of {chosen}; that of PET has {p_value(one.pet_p_value)}"]
        theta = theta_in_words(one, one.df)
        return Display(f"PET-PEESE: theta = {theta}, {p_value(one.p_value)}", key=key)


def _intercept(block: Block, power: int, codes: np.ndarray | None) -> Coefficient[np.ndarray]:
    """The intercept of y on se to this power, weighted by 1/se², with the dispersion estimated."""
    y, se, mask = block
    fit = regress(block, se[..., None] ** power, np.zeros(len(y)))
    df = mask.sum(axis=1) - 2
    ratio, df = (fit.squares / df, df) if codes is None else sandwich(fit, codes, _INTERCEPT)
    error = np.sqrt(ratio) * np.linalg.norm(fit.root[:, 0], axis=1)
    # There is no test if the line fits to within rounding.
    error[fit.squares <= 1e-24 * ((y / se) ** 2).sum(axis=1)] = np.nan
    return Coefficient(fit.coefficients[:, 0], error, df)


def _pet_peese(block: Block, codes: np.ndarray | None, alpha: float) -> np.ndarray:
    pet, peese = (_intercept(block, power, codes) for power in (1, 2))
    significant = pet.p_value <= alpha
    chosen = Coefficient(*np.where(significant, np.array(peese), np.array(pet)))
    found = PetPeese(*chosen, p_value=chosen.p_value, peese=significant, pet_p_value=pet.p_value)
    return np.where(np.isnan(pet.p_value), np.nan, np.array(found))


def pet_peese(
    y: AnyDataSets,
    se: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    *,
    cluster: "Columns | None" = None,
    alpha: float = 0.1,
) -> PetPeese:
    """Regress y on se (PET) and, if that intercept is significant, on se² instead (PEESE).

    Parameters
    ----------
    y, se
        Effects and their standard errors. `y` alone may instead be `Studies`, a data frame or a
        fit. For many data sets, give a list of those or of (y, se) pairs, or two arrays of shape
        (data sets, studies).
    mask
        False where a study, or the padding of an array, is to be left out.
    cluster
        An id for each effect, or the name of a data frame's column. The tests and the interval
        are then cluster-robust.
    alpha
        The level of the two-sided test that chooses: 0 always gives PET, and 1 always PEESE.

    Returns
    -------
    PetPeese
        NaN if the standard errors are all equal, the line fits exactly or there are only two
        clusters.

    Examples
    --------
    >>> jc.pet_peese(jc.load_example("egger2001"))
    PET-PEESE: theta = 0.0336 (95% interval -0.0566 to 0.1239), p = 0.44
    This is the intercept of PEESE; that of PET has p = 0.010
    """
    alpha = float(each(alpha, "alpha", 1)[0])
    require(0 <= alpha <= 1, alpha, "alpha", "from 0 to 1")
    refuse_tracers("pet_peese", FOR_BATCHES, y, se, mask)
    data, studies = data_sets(y, se, mask, cluster=cluster)
    say_ignored("PET-PEESE", data, clusters=False)
    results = np.full((len(PetPeese._fields), len(data)), np.nan)
    for rows, (_, errors, kept) in data.usable_slabs():
        width = kept.shape[1]
        usable = identifies_slopes((errors * kept)[..., None], kept)
        usable &= data.cluster_block(rows, width).max(axis=1) + 1 >= fewest_clusters(1)
        if len(rows := rows[usable]):
            codes = data.cluster_block(rows, width) if data.clustered else None
            results[:, rows] = _pet_peese(data.block(rows, width), codes, alpha)
    return PetPeese(*(results if studies is None else results[:, 0].tolist()))
