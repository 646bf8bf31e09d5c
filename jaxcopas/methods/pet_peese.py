"""PET-PEESE (Stanley and Doucouliagos 2014): the effect extrapolated to a standard error of 0."""

from typing import Any, NamedTuple

import numpy as np

from jaxcopas.data.batch import Block
from jaxcopas.data.checks import each, require
from jaxcopas.data.errors import Status
from jaxcopas.data.moderators import fewest_clusters, identifies_slopes
from jaxcopas.display import classical
from jaxcopas.display.layout import Display, displayed
from jaxcopas.inference.pooling import Coefficient, theta_interval
from jaxcopas.inference.pooling.clusters import sandwich
from jaxcopas.inference.pooling.regression import regress
from jaxcopas.methods.arguments import data_sets, say_ignored

_INTERCEPT = np.array([1.0, 0.0])


@displayed
class PetPeese(NamedTuple):
    """The intercept of PEESE where `peese` is 1, and of PET where it is 0, with its t test."""

    theta: Any
    se: Any
    df: Any
    p_value: Any
    peese: Any
    pet_p_value: Any

    def confint(self, name: str = "theta", level: float = 0.95) -> tuple[Any, Any]:
        """The t interval of the chosen regression, which does not allow for the choosing."""
        return theta_interval(self, name, level, self.df)

    def _display(self) -> Display:
        return classical.pet_peese(self)


def _intercept(block: Block, power: int, codes: np.ndarray | None) -> Coefficient:
    """Of y on se to this power, weighted by 1/se², with the dispersion estimated."""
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
    chosen = Coefficient(*np.where(significant, peese, pet))
    found = PetPeese(*chosen, chosen.p_value, significant, pet.p_value)
    return np.where(np.isnan(pet.p_value), np.nan, found)


def pet_peese(
    y: Any, se: Any = None, mask: Any = None, *, cluster: Any = None, alpha: float = 0.1
) -> PetPeese:
    """Regress y on se (PET) and, if that intercept is significant, on se² instead (PEESE).

    The test is two-sided at `alpha`. With `cluster`, it and the interval are cluster-robust. Give
    one data set, or many as for `fit_batch`. NaN if all standard errors are equal.
    """
    alpha = float(each(alpha, "alpha", 1)[0])
    require(0 <= alpha <= 1, alpha, "alpha", "from 0 to 1")
    data, studies = data_sets(y, se, mask, cluster=cluster)
    say_ignored("PET-PEESE", data, clusters=False)
    results = np.full((len(PetPeese._fields), len(data)), np.nan)
    for rows, (_, errors, kept) in data.slabs(np.flatnonzero(data.status == Status.OK)):
        width = kept.shape[1]
        usable = identifies_slopes((errors * kept)[..., None], kept)
        usable &= data.cluster_block(rows, width).max(axis=1) + 1 >= fewest_clusters(1)
        if len(rows := rows[usable]):
            codes = data.cluster_block(rows, width) if data.clustered else None
            results[:, rows] = _pet_peese(data.block(rows, width), codes, alpha)
    return PetPeese(*(results if studies is None else results[:, 0].tolist()))
