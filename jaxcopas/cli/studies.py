"""`jaxcopas simulate`, `jaxcopas benchmark` and `jaxcopas paper-tables`."""

import io
import os
import sys
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict, Unpack

import click

from jaxcopas.cli.flags import together
from jaxcopas.cli.messages import say
from jaxcopas.data.errors import InputError
from jaxcopas.data.files import write_atomically

if TYPE_CHECKING:
    from pandas import DataFrame


class _RunOptions(TypedDict):
    """The flags that are passed on to `run_study`."""

    client: str | None
    chunk_size: int | None
    progress: bool


_run_flags = together(
    click.option("--scheduler", "client", metavar="ADDRESS", help="Run on this Dask scheduler."),
    click.option("--chunk-size", type=click.IntRange(1), help="Replicates in each stored file."),
    click.option("--progress/--no-progress", default=True, help="Show the time left."),
    click.option(
        "--format",
        "style",
        default="text",
        type=click.Choice(["text", "markdown", "latex", "csv"]),
        help="How to print the table.",
    ),
)


def _print(table: "DataFrame", style: str) -> None:
    from jaxcopas.report.tables import format_table

    click.echo(format_table(table, style), nl=False)


def _run(
    design: Mapping[str, object] | str, directory: str, qq: bool, options: _RunOptions
) -> "DataFrame":
    """Run a design, write its tables beside the results, and return its summary."""
    from jaxcopas.report.tables import format_table
    from jaxcopas.study.running import run_study

    study = run_study(design, directory, **options)
    summary = study.summary()
    say(f"Intervals with the curve estimated use the calibration {study.calibration!r}.")
    for style, suffix in (("csv", "csv"), ("markdown", "md"), ("latex", "tex")):
        write_atomically(
            study.directory / f"summary.{suffix}", format_table(summary, style).encode()
        )
    if qq:
        from jaxcopas.report.qq import qq as plot

        for scenario in range(len(study.scenarios)):
            image = io.BytesIO()
            plot(study, scenario).savefig(image, format="png", dpi=150)
            write_atomically(study.directory / f"qq-{scenario}.png", image.getvalue())
    return summary


_qq_flag = click.option("--qq", is_flag=True, help="Also draw each scenario's QQ plots.")


@click.command()
@click.argument("design")
@click.option("-o", "--output", required=True, metavar="DIR", help="Where the results go.")
@_qq_flag
@_run_flags
def simulate(
    design: str, output: str, qq: bool, style: str, **options: Unpack[_RunOptions]
) -> None:
    """Run the simulation study in DESIGN, a TOML file, or resume it."""
    _print(_run(design, output, qq, options), style)


def _estimator(text: str) -> str | Mapping[str, object]:
    """A built-in estimator's name, or a user's module:function, sought here first."""
    from jaxcopas.inference.options import METHODS
    from jaxcopas.study.comparators import OFFERS
    from jaxcopas.study.custom import parameters_of

    module, colon, name = text.partition(":")
    if not colon or module in (*METHODS, *OFFERS, "average"):
        return text
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    try:
        function = getattr(import_module(module.removesuffix(".py")), name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(f"cannot load the estimator {text!r}: {error}") from None
    return {"name": text, "function": function, "batched": "mask" in parameters_of(function)}


@click.command(context_settings={"show_default": True})
@click.argument("family")
@click.option(
    "--estimator",
    multiple=True,
    required=True,
    help="A name such as pet-peese, or your own module:function; may repeat.",
)
@click.option("-o", "--output", required=True, metavar="DIR", help="Where the results go.")
@click.option("--replicates", default=50, type=click.IntRange(2), help="For each condition.")
@click.option(
    "--conditions",
    default="all",
    type=click.Choice(["all", "tuning", "held-out"]),
    help="All, or one of two fixed halves.",
)
@click.option("--seed", default=0, type=click.IntRange(0))
@_run_flags
def benchmark(
    family: str,
    estimator: tuple[str, ...],
    output: str,
    replicates: int,
    conditions: str,
    seed: int,
    style: str,
    **options: Unpack[_RunOptions],
) -> None:
    """Score estimators on FAMILY (stanley, bom, alinaghi, carter or all) beside published ones."""
    from jaxcopas.report.tables import format_table
    from jaxcopas.study.benchmark.scores import run_benchmark

    estimators = list(map(_estimator, estimator))
    table = run_benchmark(
        family,
        estimators,
        output,
        replicates=replicates,
        conditions=conditions,
        seed=seed,
        **options,
    )
    write_atomically(Path(output, "benchmark.csv"), format_table(table, "csv").encode())
    say("Published rows: Bartoš, Pawel and Siepe (arXiv:2510.19489), over all conditions.")
    _print(table, style)


@click.command("paper-tables", context_settings={"show_default": True})
@click.option("-o", "--output", default="paper-tables", metavar="DIR", help="Where results go.")
@click.option("--replicates", default=1000, type=click.IntRange(1))
@click.option("--estimator", multiple=True, help="Instead of full:true and em:true; may repeat.")
@click.option(
    "--calibration",
    type=click.Choice(["adjusted", "chi2"]),
    help="For estimators with the curve free. By default adjusted, or as the study began.",
)
@_qq_flag
@_run_flags
def paper_tables(
    output: str,
    replicates: int,
    estimator: tuple[str, ...],
    calibration: str | None,
    qq: bool,
    style: str,
    **options: Unpack[_RunOptions],
) -> None:
    """Simulate the paper's Tables 1 and 2, and print ours beside the paper's, times 100."""
    from jaxcopas.study.design import read_toml
    from jaxcopas.study.paper import DESIGN, beside_the_paper

    design = read_toml(DESIGN) | {"replicates": replicates}
    if calibration:
        design["calibration"] = calibration
    design["estimators"] = estimator or design["estimators"]
    table = beside_the_paper(_run(design, output, qq, options))
    _print(table.sort_values("estimator", kind="stable"), style)
