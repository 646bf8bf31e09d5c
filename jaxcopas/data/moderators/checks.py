"""Whether moderators can give slopes."""

from dataclasses import replace

import numpy as np

from jaxcopas.data.errors import InputError
from jaxcopas.data.moderators.coded import Moderators, constant
from jaxcopas.data.moderators.columns import Namer

# Moderators count as collinear if their matrix, with each column centred and scaled to length 1,
# has a singular value below this. Rounding would then decide the slopes.
_COLLINEAR = 1e-6


def _unit_columns(matrix: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Centred columns of length 1, or 0 if constant to within rounding; (rows, studies, p)."""
    size = np.abs(matrix).max(axis=1, keepdims=True)
    scaled = matrix / np.where(size > 0, size, 1)
    centre = scaled.sum(axis=1, keepdims=True) / mask.sum(axis=1)[:, None, None]
    centred = (scaled - centre) * mask[..., None]
    length = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(length > 1e-10, length, np.inf)


def identifies_slopes(matrix: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """For each data set of a block, whether its moderators are finite, varied and not collinear."""
    finite = np.isfinite(matrix).all(axis=(1, 2))
    unit = _unit_columns(np.where(finite[:, None, None], matrix, 0), mask)
    return np.linalg.svd(unit, compute_uv=False)[:, -1] > _COLLINEAR


def checked_moderators(
    given: Moderators, mask: np.ndarray, y: np.ndarray, name: Namer, fewest: int
) -> Moderators | None:
    """The moderators of the studies in `mask`, whose effects are `y`."""
    columns = {
        title: column.take(mask, f"the moderator {title!r}")
        for title, column in given.columns.items()
    }
    if not columns:
        return None
    checked = replace(given, columns=columns, drops_missing=False, indexes=())
    every = mask[None, mask]
    checked.coding.refuse_too_many()
    for title, column in columns.items():
        column.require_finite(f"the moderator {title!r}", name)
        if not _unit_columns(column.values[None, :, None], every).any():
            raise constant(title)
    names, count = checked.names, len(y)
    if count < fewest + len(names):
        raise InputError(
            f"at least {fewest + len(names)} studies are needed for the slopes of "
            f"{', '.join(map(repr, checked.terms))} ({len(names)} in all), but there are {count}"
        )
    _refuse_collinear(_unit_columns(checked.matrix[None], every)[0], names)
    for title, column in columns.items():
        if column.levels is None and np.allclose(column.values, y, rtol=1e-6, atol=0):
            raise effect_as_moderator(title)
    return checked


def effect_as_moderator(name: str) -> InputError:
    return InputError(
        f"{name!r} holds the effects or their limits, so it cannot be a moderator: it would "
        "explain them by themselves"
    )


def _refuse_collinear(unit: np.ndarray, names: tuple[str, ...]) -> None:
    if (empty := ~unit.any(axis=0)).any():
        raise InputError(
            f"no study tells of the interaction {names[empty.argmax()]!r}; merge levels, or leave "
            "the interaction out"
        )
    _, singular, directions = np.linalg.svd(unit, full_matrices=False)
    if singular[-1] <= _COLLINEAR:
        involved = np.abs(directions[singular <= _COLLINEAR]).max(axis=0) > 1e-4
        raise InputError(
            f"the moderators {', '.join(repr(names[i]) for i in np.flatnonzero(involved))} are "
            "collinear, so their slopes cannot be told apart; leave one out"
        )
