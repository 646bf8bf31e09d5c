"""A study's design and its failures, as the rows of a page's tables."""

import json
from collections import Counter
from collections.abc import Mapping

from jaxcopas.data.errors import Status
from jaxcopas.data.types import Record
from jaxcopas.study.results import Study
from jaxcopas.study.tables.factors import labels_of, with_one_curve

Rows = list[list[str]]

_MOST_LEVELS, _MOST_REASONS = 20, 8


def _settings(record: Mapping[str, object]) -> str:
    return ", ".join(
        f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in record.items()
    )


def _model(record: object) -> str:
    settings = dict(record) if isinstance(record, Mapping) else {"name": "copas"}
    name = settings.pop("name", "own")
    return f"the {str(name).replace('copas', 'Copas')} model" + (
        f" ({_settings(settings)})" if settings else ""
    )


def _described(estimator: Record) -> str:
    if "function" in estimator:
        return f"The function {str(estimator['function']).partition(':')[0]}"
    if estimator.get("method") == "average":
        return "The average over mechanisms; design.json has its priors"
    if "curve" not in estimator:
        return "Built in"
    method = "EM" if estimator["method"] == "em" else f"{estimator['method']} likelihood"
    shown = "hold", "knows", "sampling", "wald"
    options = {key: estimator[key] for key in shown if estimator.get(key)}
    if estimator["curve"] != "free":
        options["curve"] = estimator["curve"]
    words = f"Fit of {_model(estimator.get('model'))} by {method}"
    return f"{words}, with {_settings(options)}" if options else words


def design_rows(study: Study) -> Rows:
    design, versions = study.design, study.versions
    rows = [
        [
            "Data",
            f"the generator {design['generator'].partition(':')[0]}"
            if design["generator"]
            else _model(design.get("model")),
        ],
        ["Scenarios", f"{len(study.scenarios):,}"],
    ]
    for name, labels in labels_of(with_one_curve(study._keys())).items():
        levels = list(dict.fromkeys(labels))
        rest = len(levels) - _MOST_LEVELS
        rows.append(
            [name, "; ".join(levels[:_MOST_LEVELS]) + (f"; and {rest:,} more" if rest > 0 else "")]
        )
    software = [f"{name} {' and '.join(used)}" for name, used in versions.items()]
    return [
        *rows,
        [
            "Replicates",
            f"{design['replicates']:,} planned for each scenario, with seed {design['seed']}",
        ],
        ["Intervals", f"{100 * design['level']:g}%, with the calibration {study.calibration}"],
        [
            "Software",
            ", ".join(software) + ("" if "jax" in versions else "; JAX's version was not recorded"),
        ],
    ]


def estimator_rows(study: Study) -> Rows:
    return [[str(each["name"]), _described(each)] for each in study.design["estimators"]]


def failure_rows(study: Study) -> Rows:
    """How often each estimator failed for each reason, and where it first did."""
    counts: dict[str, Counter[str]] = {name: Counter() for name in study.estimators}
    first: dict[tuple[str, str], str] = {}
    for chunk in study._store.chunks():
        for estimator, rows in study._rows(chunk):
            name, failed = str(estimator["name"]), rows["status"].nonzero()[0]
            for status, error, replicate in zip(
                *(rows[key][failed] for key in ("status", "error", "replicate")), strict=True
            ):
                reason = error or Status(status).message
                if not error and status == Status.NOT_CONVERGED and "function" in estimator:
                    reason = "it returned no finite estimate"
                counts[name][reason] += 1
                first.setdefault(
                    (name, reason), f"scenario {chunk.scenario}, replicate {replicate}"
                )
    found = []
    for name, reasons in counts.items():
        commonest = reasons.most_common(_MOST_REASONS)
        found += [[name, reason, f"{count:,}", first[name, reason]] for reason, count in commonest]
        if rest := reasons.total() - sum(count for _, count in commonest):
            found.append([name, "other reasons", f"{rest:,}", ""])
    return found
