"""The settings that tell a summary's scenarios apart, as a reader wants them."""

import math

import pandas as pd

from jaxcopas.study.tables.cells import plain
from jaxcopas.study.tables.plain import NO_SELECTION


def _curve(gamma1: object, gamma2: object) -> str:
    return NO_SELECTION if gamma1 == math.inf else f"({plain(gamma1)}, {plain(gamma2)})"


def settings_of(summary: pd.DataFrame) -> pd.DataFrame:
    """The columns of a summary that hold its scenarios' values."""
    settings = summary.iloc[:, : list(summary).index("estimator")]
    return with_one_curve(settings.drop(columns="scenario", errors="ignore"))


def with_one_curve(settings: pd.DataFrame) -> pd.DataFrame:
    """With γ1 and γ2 as one factor, so that no selection can be called that."""
    if {"gamma1", "gamma2"} <= set(settings):
        curves = list(map(_curve, settings["gamma1"], settings["gamma2"]))
        settings = settings.assign(gamma1=curves).drop(columns="gamma2")
        settings = settings.rename(columns={"gamma1": "curve"})
    return settings


def labels_of(settings: pd.DataFrame) -> pd.DataFrame:
    """As text, with more digits in any column where values would otherwise look the same."""
    labels = settings.map(plain)
    for name in settings:
        if labels[name].nunique() < settings[name].nunique(dropna=False):
            labels[name] = settings[name].map(repr)
    return labels


def varying(labels: pd.DataFrame) -> list[str]:
    return [name for name in labels if labels[name].nunique() > 1]
