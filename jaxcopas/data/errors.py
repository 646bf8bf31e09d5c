"""How bad input is reported: an error for one data set, a status for each of many."""

import os
import sys
import warnings
from enum import IntEnum

from jaxcopas.display.layout import printable as printable

FEWEST_STUDIES = 3
FEW_STUDIES = 10
MOST_STUDIES = 100_000
# Below this chance of publication for a study that was published, float64 cannot place N.
LEAST_PROBABILITY = 1e-6


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause.

    Examples
    --------
    >>> try:
    ...     jc.random_effects([0.1, 0.2, 0.3], [0.1, 0.0, 0.1])
    ... except jc.InputError as error:
    ...     print(error)
    the standard error of study 2 (index 1) is 0; it must be positive
    """


class CopasWarning(UserWarning):
    """The result stands, but with a caveat.

    Examples
    --------
    >>> import warnings
    >>> studies = jc.load_example("egger2001").with_design(cluster=np.arange(16) // 2)
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     test = jc.egger_test(studies)
    >>> print(caught[0].category.__name__, caught[0].message)
    CopasWarning Egger's test ignores the clusters of these studies
    """


class Status(IntEnum):
    """What became of one data set. With any code above NOT_CONVERGED, its estimates are NaN.

    Attributes
    ----------
    OK, NOT_CONVERGED
        It was fitted, and the search did or did not pass its optimality check.
    TOO_FEW_STUDIES, TOO_MANY_STUDIES
        It has fewer than 3 studies, or more than 100,000.
    NOT_FINITE, SE_NOT_POSITIVE, MALFORMED
        Its effects or standard errors cannot be used.
    UNUSABLE_CURVE, UNUSABLE_MODERATORS, UNUSABLE_CLUSTERS
        The selection curve, moderators or clusters given for it cannot be used.
    OUTSIDE_REGION
        No parameters satisfy both the values held and the region searched.

    Examples
    --------
    >>> jc.Status(2).name, jc.Status(2).message
    ('TOO_FEW_STUDIES', 'there are fewer than 3 studies')
    """

    OK = 0
    NOT_CONVERGED = 1
    TOO_FEW_STUDIES = 2
    TOO_MANY_STUDIES = 3
    NOT_FINITE = 4
    SE_NOT_POSITIVE = 5
    MALFORMED = 6
    UNUSABLE_CURVE = 7
    UNUSABLE_MODERATORS = 8
    UNUSABLE_CLUSTERS = 9
    OUTSIDE_REGION = 10

    @property
    def message(self) -> str:
        """The status in words."""
        return (
            "the fit converged",
            "the search ended without passing its optimality check",
            f"there are fewer than {FEWEST_STUDIES} studies",
            f"there are more than {MOST_STUDIES:,} studies",
            "an effect or standard error is NaN or infinite",
            "a standard error is zero or negative",
            "the effects and standard errors are not two lists of numbers of equal length",
            "the selection curve is missing, or gives a published study a chance of publication "
            f"below {LEAST_PROBABILITY:g}",
            "a moderator is missing, constant or collinear with others, or there are too few "
            "studies for the slopes",
            "a study's cluster is missing, or there are too few clusters",
            "the model cannot reach the values held, or publish the share of studies that "
            "min_probability asks for",
        )[self]


def few_studies(n: int) -> str:
    return (
        f"There are only {n} studies. With fewer than {FEW_STUDIES}, the data say little about "
        "selection and the intervals may not hold their level."
    )


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CopasWarning, stacklevel=level)
