"""`jaxcopas fit`: one selection model's answer, as text or JSON."""

from dataclasses import replace
from typing import cast

import click
import numpy as np

import jaxcopas as jc
from jaxcopas.cli.flags import (
    RegionFlags,
    calibration_flag,
    draws_flag,
    influence_flag,
    json_flag,
    level_flag,
    model_flags,
    model_with_flags,
    named_numbers,
    numbers_or_word,
    region_flags,
    sampling_flag,
    seed_flag,
    together,
    total_flags,
    total_with_flags,
)
from jaxcopas.cli.reading import read_with_flags, reading_flags
from jaxcopas.data.checks import checked_level
from jaxcopas.data.errors import InputError
from jaxcopas.data.output import as_json
from jaxcopas.data.studies import Studies
from jaxcopas.display.layout import table


class _Settings(RegionFlags):
    model: "jc.models.Model"
    calibration: str
    sampling: str
    method: str | None
    selection: tuple[float, ...] | str | None
    hold: dict[str, float]
    start: tuple[float, ...] | None
    solver: str


def _values_by_name(
    ctx: click.Context, flag: click.Parameter, text: str | None
) -> dict[str, float]:
    return named_numbers(text, "theta=0 or theta=0,tau=0.1") if text else {}


_method_flags = together(
    click.option(
        "--method",
        type=click.Choice(["full", "conditional", "em"]),
        help="[default: conditional for the step model with one cut, else full]",
    ),
    click.option(
        "--selection",
        callback=numbers_or_word,
        metavar="G1,G2|em|conditional",
        help="Hold the curve at gamma1,gamma2, or at that method's estimate.",
    ),
    click.option(
        "--hold", callback=_values_by_name, metavar="NAME=VALUE,...", help="Hold these parameters."
    ),
    click.option(
        "--start", callback=numbers_or_word, metavar="G1,G2,RHO,TAU,THETA", help="EM's start."
    ),
    click.option(
        "--solver", default="newton", type=click.Choice(["newton", "lbfgsb", "lbfgs", "bfgs"])
    ),
)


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
@json_flag
@reading_flags
@total_flags
@level_flag
@calibration_flag
@model_flags
@sampling_flag
@_method_flags
@region_flags
@click.option("--average", is_flag=True, help="Add the average over mechanisms of selection.")
@draws_flag
@click.option("--wald", is_flag=True, help="Give Wald intervals instead of profile intervals.")
@click.option("--bias-test", is_flag=True, help="Test for publication bias, by bootstrap.")
@click.option(
    "--test", callback=_values_by_name, metavar="NAME=VALUE,...", help="Test these values."
)
@click.option("--bootstrap", is_flag=True, help="Calibrate --test by bootstrap.")
@click.option("--replicates", default=999, type=click.IntRange(1), help="Bootstrap data sets.")
@seed_flag
@influence_flag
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

    from jaxcopas.report.influence import fit_key, fit_rows, study_columns
    from jaxcopas.report.records import fit_record
    from jaxcopas.report.summary_text import ratio_text

    checked_level(level)
    options["model"] = model_with_flags(options)
    settings = cast(_Settings, options)
    if test:
        _check_hypothesis(test, studies, settings)
    result = jc.fit(studies, N=total, **settings)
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
