"""Former names, until their callers have switched."""

from dataclasses import replace

from jaxcopas.data.arms import Arms
from jaxcopas.data.studies import Studies
from jaxcopas.read.measures import transform_of


def with_arms(studies: Studies, arms: Arms) -> Studies:
    transform = transform_of(arms.measure)
    return replace(studies, measure=arms.measure, transform=transform, summaries=arms.summaries)
