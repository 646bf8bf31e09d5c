"""What several commands share: flags, and the way that they speak to standard error."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import click

from jaxcopas.data.errors import printable
from jaxcopas.data.region import Region
from jaxcopas.data.results import DRAWS
from jaxcopas.models.registry import built_in

if TYPE_CHECKING:
    from jaxcopas.effects.base import Effects
    from jaxcopas.models.base import Model

_DEFAULT = Region()
Command = TypeVar("Command", bound=Callable[..., None])


def say(message: str) -> None:
    click.echo("\n".join(map(printable, message.split("\n"))), err=True)


def together(*flags: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for flag in reversed(flags):
            command = flag(command)
        return command

    return decorate


def named_numbers(text: str, example: str) -> dict[str, float]:
    """NAME=VALUE pairs, separated by commas."""
    try:
        parts = [part.split("=") for part in text.split(",")]
        pairs = [(name.strip(), float(value)) for name, value in parts]
    except ValueError:
        raise click.BadParameter(f"write it as {example}") from None
    names = [name for name, _ in pairs]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise click.BadParameter(f"{repeated[0]!r} is named twice")
    return dict(pairs)


def model_with_flags(options: dict[str, object]) -> "Model":
    """The model that `model_flags` describe, which are removed from `options`."""
    from jaxcopas.effects.mixture import joined
    from jaxcopas.models.base import Model
    from jaxcopas.models.registry import named

    settings = {key: options.pop(key) for key in ("cuts", "favours", "monotone")}
    given = {key: value for key, value in settings.items() if value is not None}
    return joined(named(Model, str(options.pop("model")), given), effects_with_flags(options))


def effects_with_flags(options: dict[str, object]) -> "Effects":
    """The distribution that `effects_flags` describe, which are removed from `options`."""
    from jaxcopas.effects.base import Effects
    from jaxcopas.models.registry import named

    df = options.pop("df")
    return named(Effects, str(options.pop("effects")), {} if df is None else {"df": df})  # type: ignore[type-abstract]


def numbers_or_word(
    ctx: click.Context, flag: click.Parameter, text: str | None
) -> tuple[float, ...] | str | None:
    if text is None or text.isalpha():
        return text
    try:
        return tuple(map(float, text.split(",")))
    except ValueError:
        raise click.BadParameter(f"{text!r} is not numbers separated by commas") from None


json_flag = click.option(
    "--json", "wants_json", is_flag=True, help="Print JSON instead of a table."
)
influence_flag = click.option("--influence", is_flag=True, help="List how much each study matters.")
calibration_flag = click.option(
    "--calibration",
    default="adjusted",
    type=click.Choice(["adjusted", "chi2"]),
    help="For intervals and tests with selection estimated; chi2 is the paper's, often too short.",
)
seed_flag = click.option(
    "--seed", default=0, type=click.IntRange(0), help="The seed of the bootstrap."
)
region_flags = together(
    click.option(
        "--min-probability",
        type=float,
        help="The least chance of publication allowed: for the Copas model, that of the least "
        f"precise study. [default: {_DEFAULT.min_probability}; other models have their own]",
    ),
    click.option(
        "--max-slope",
        type=float,
        help=f"The most for gamma2/median se. [default: {_DEFAULT.max_slope:g}]",
    ),
    click.option(
        "--max-rho", type=float, help=f"The most for |rho|. [default: {_DEFAULT.max_rho}]"
    ),
)
sampling_flag = click.option(
    "--sampling",
    default="own",
    type=click.Choice(["own", "normal"]),
    help="own fits counts and SMDs by their own likelihood; normal takes every effect as normal.",
)
draws_flag = click.option(
    "--draws", default=DRAWS, help="The effective number of draws that the average integrates with."
)
effects_flags = together(
    click.option(
        "--effects",
        default="normal",
        type=click.Choice(built_in("effects")),
        help="How true effects vary.",
    ),
    click.option("--df", type=float, help="The degrees of freedom of student-t. [default: 4]"),
)
model_flags = together(
    click.option(
        "--model",
        default="copas",
        type=click.Choice(built_in("models")),
        help="How studies were selected.",
    ),
    effects_flags,
    click.option(
        "--cuts",
        callback=numbers_or_word,
        metavar="P,P,...",
        help="The step model's one-sided p-values. [default: 0.025]",
    ),
    click.option(
        "--favours",
        type=click.Choice(["positive", "negative", "both", "either"]),
        help="Which results selection favours. [default: either for probit, else positive]",
    ),
    click.option(
        "--monotone/--no-monotone",
        default=None,
        help="Whether a step's weights only fall. [default: monotone]",
    ),
)
