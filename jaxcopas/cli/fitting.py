"""`jaxcopas fit`."""

from dataclasses import replace
from typing import TYPE_CHECKING, cast

import click
import numpy as np

from jaxcopas.cli.flags import (
    RegionFlags,
    bootstrap_flags,
    calibration_flag,
    draws_flag,
    level_flag,
    method_flags,
    model_flags,
    model_with_flags,
    region_flags,
    sampling_flag,
    total_flags,
    total_with_flags,
    values_by_name,
)
from jaxcopas.cli.reading import read_with_flags, reading_flags
from jaxcopas.data.errors import InputError
from jaxcopas.data.studies import Studies

if TYPE_CHECKING:
    from jaxcopas.models.base import Model


class _Settings(RegionFlags):
    model: "Model"
    calibration: str
    sampling: str
    method: str | None
    selection: tuple[float, ...] | str | None
    hold: dict[str, float]
    start: tuple[float, ...] | None
    solver: str


def _check_hypothesis(test: dict[str, float], studies: Studies, settings: _Settings) -> None:
    """Refuse an unknown name or an impossible value before the wait for a fit."""
    from jaxcopas.fitting.options import checked_options
    from jaxcopas.fitting.profiles import held_values

    slopes = () if studies.moderators is None else studies.moderators.names
    checked = checked_options(1, slopes, **settings)
    try:
        held_values(test, checked, np.arange(1))
    except InputError as error:
        raise click.BadParameter(str(error), param_hint="--test") from None


@click.command(context_settings={"show_default": True})
@click.argument("file")
@click.option("--json", "wants_json", is_flag=True, help="Print JSON instead of a table.")
@reading_flags
@total_flags
@level_flag
@calibration_flag
@model_flags
@sampling_flag
@method_flags
@region_flags
@click.option("--average", is_flag=True, help="Add the average over mechanisms of selection.")
@draws_flag
@click.option("--wald", is_flag=True, help="Give Wald intervals instead of profile intervals.")
@click.option("--bias-test", is_flag=True, help="Test for publication bias, by bootstrap.")
@click.option(
    "--test", callback=values_by_name, metavar="NAME=VALUE,...", help="Test these values."
)
@click.option("--bootstrap", is_flag=True, help="Calibrate --test by bootstrap.")
@bootstrap_flags
@click.option("--influence", is_flag=True, help="List how much each study matters.")
def fit(
    file: str,
    wants_json: bool,
    level: float,
    average: bool,
    draws: int,
    wald: bool,
    bias_test: bool,
    test: dict[str, float],
    bootstrap: bool,
    replicates: int,
    seed: int,
    influence: bool,
    **options: object,
) -> None:
    """Estimate the effect in FILE, corrected for publication bias."""
    if bootstrap and not test:
        raise click.UsageError("--bootstrap calibrates --test; name the values to test")
    total = total_with_flags(options)
    studies = read_with_flags(file, options)

    from jaxcopas.data.checks import checked_level
    from jaxcopas.data.output import as_json
    from jaxcopas.display.layout import table
    from jaxcopas.fitting.fit import fit as fit_studies
    from jaxcopas.report.influence import fit_key, fit_rows, study_columns
    from jaxcopas.report.records import fit_record
    from jaxcopas.report.summary_text import ratio_text

    checked_level(level)
    options["model"] = model_with_flags(options)
    settings = cast(_Settings, options)
    if test:
        _check_hypothesis(test, studies, settings)
    result = fit_studies(studies, N=total, **settings)
    summary = result.summary(level, wald=wald, average=average, draws=draws)
    if bias_test:
        summary = replace(summary, bias_test=result.bias_test(replicates, seed))
    record, parts = (fit_record(summary), []) if wants_json else ({}, [str(summary)])
    if outcome := summary.bias_test:
        record["bias_test"] = outcome._asdict()
        parts.append(ratio_text("no publication bias", outcome))
    if test:
        calibration = "bootstrap" if bootstrap else None
        outcome = result.lr_test(test, calibration=calibration, replicates=replicates, key=seed)
        record["test"] = {"values": test, **outcome._asdict()}
        parts.append(ratio_text(", ".join(f"{k} = {v:g}" for k, v in test.items()), outcome))
    if influence:
        columns = study_columns(result)
        record["studies"] = {"label": studies.labels, **columns}
        parts.append(table(fit_rows(studies, columns, summary.scale)))
        if "influence" in columns:
            parts.append(fit_key(result))
    click.echo(as_json(record) if wants_json else "\n\n".join(parts))
