"""`jaxcopas fit`."""

import json
from typing import Any

import click

from jaxcopas.data.reader import read_studies
from jaxcopas.estimate.problem import Region

_DEFAULT = Region()


@click.command(context_settings={"show_default": True})
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@click.option("--level", default=0.95, help="The level of the intervals.")
@click.option(
    "--selection", type=float, nargs=2, metavar="G1 G2", help="Hold the curve at (gamma1, gamma2)."
)
@click.option(
    "--min-probability",
    default=_DEFAULT.min_probability,
    help="The least chance of publication that the least precise study may have had.",
)
@click.option("--max-slope", default=_DEFAULT.max_slope, help="The most for gamma2 / median se.")
@click.option("--max-rho", default=_DEFAULT.max_rho, help="The most for |rho|.")
def fit(file: str, as_json: bool, level: float, **options: Any) -> None:
    """Estimate the effect in FILE, corrected for publication bias."""
    studies = read_studies(file)

    from jaxcopas.estimate.fitting import fit as fit_studies
    from jaxcopas.estimate.options import checked_level
    from jaxcopas.estimate.summary import summarise
    from jaxcopas.report.text import summary_text

    checked_level(level)
    summary = summarise(fit_studies(studies, **options), level)
    click.echo(json.dumps(summary.to_dict(), indent=2) if as_json else summary_text(summary))
