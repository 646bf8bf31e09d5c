"""`jaxcopas average`: the model-averaged estimate, as text or JSON."""

from typing import TypedDict, cast

import click

import jaxcopas as jc
from jaxcopas.cli.flags import (
    draws_flag,
    effects_flags,
    effects_with_flags,
    influence_flag,
    json_flag,
    level_flag,
    named_numbers,
    sampling_flag,
    total_flags,
    total_with_flags,
)
from jaxcopas.cli.reading import read_with_flags, reading_flags
from jaxcopas.data.checks import checked_level
from jaxcopas.data.output import as_json
from jaxcopas.display.layout import table, wrapped
from jaxcopas.models.registry import built_in


class _Priors(TypedDict, total=False):
    favours: str
    null_weight: float
    models: list[str] | dict[str, float]
    theta_scale: float
    tau_scale: float
    slope_scale: float
    min_probability: float
    max_rho: float
    draws: int
    sampling: str


def _models(
    ctx: click.Context, flag: click.Parameter, text: str | None
) -> list[str] | dict[str, float] | None:
    if text is None:
        return None
    if "=" not in text:
        return [name.strip() for name in text.split(",")]
    return named_numbers(text, "none,copas or none=2,copas=1")


@click.command(context_settings={"show_default": True})
@click.argument("file")
@json_flag
@reading_flags
@total_flags
@level_flag
@effects_flags
@sampling_flag
@click.option(
    "--favours",
    default="either",
    type=click.Choice(["either", "positive", "negative"]),
    help="The results that selection may favour; a ratio below 1 is negative.",
)
@click.option("--null-weight", default=0.0, help="The prior probability of no effect at all.")
@click.option(
    "--models",
    callback=_models,
    metavar="NAME[=WEIGHT],...",
    help=f"Any of {', '.join(built_in('models'))}, outliers, steps and two-sided. "
    "[default: none, outliers, copas, step, two-sided, p-hacking and probit]",
)
@click.option("--theta-scale", type=float, help="The scale of the effect's prior.")
@click.option("--tau-scale", type=float, help="The scale of tau's half-Cauchy prior.")
@click.option("--slope-scale", type=float, help="The scale of a slope's prior, per moderator SD.")
@click.option("--min-probability", type=float, help="Copas: the least chance of publication.")
@click.option("--max-rho", type=float, help="Copas: the most for |rho|.")
@draws_flag
@influence_flag
def average(file: str, wants_json: bool, level: float, influence: bool, **options: object) -> None:
    """Estimate the effect in FILE, averaged over mechanisms of publication bias."""
    total = total_with_flags(options)
    studies = read_with_flags(file, options)
    if influence and (total is not None or studies.is_informed):
        raise click.UsageError("--influence cannot be used with a total, --unpublished or --exempt")

    from jaxcopas.report.influence import average_key, average_rows, gradient_notes, study_columns
    from jaxcopas.report.notes import average_notes
    from jaxcopas.report.records import average_record

    checked_level(level)
    effects = effects_with_flags(options)
    given = {name: value for name, value in options.items() if value is not None}
    result = jc.average(studies, N=total, effects=effects, **cast(_Priors, given))
    if wants_json:
        record = average_record(result, level)
        if influence:
            record["studies"] = {"label": studies.labels, **study_columns(result)}
            record["notes"] = [*average_notes(result), *gradient_notes(result)]
        click.echo(as_json(record))
        return
    parts = [str(result.summary(level))]
    if influence:
        parts += [table(average_rows(result)), wrapped(average_key(result))]
    click.echo("\n\n".join(parts))
