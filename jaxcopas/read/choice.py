"""Choose which figures of a table give the effects, or say why none do."""

import math
import re

from jaxcopas.data.errors import InputError
from jaxcopas.read import summaries
from jaxcopas.read.ambiguities import PAIRED, check_correlation, figures_of_another_effect
from jaxcopas.read.arms import name_arms
from jaxcopas.read.cells import is_missing
from jaxcopas.read.columns import Columns
from jaxcopas.read.estimates import from_estimates, has_estimates
from jaxcopas.read.headings import is_control, words
from jaxcopas.read.measures import RATIOS, measure_named, squeezed
from jaxcopas.read.records import Record, Records
from jaxcopas.read.request import listed
from jaxcopas.read.revman import Analysis
from jaxcopas.read.summaries import MEANS, RATES, Effects

_NETWORKS = (
    "networks of treatments are not supported: keep the rows of one comparison, with the same "
    "treatment first in each, or use a package for networks, such as netmeta"
)


def unrecognised(source: Records) -> InputError:
    columns = source.columns
    partial = [
        [role for role in roles if not columns.has(role)]
        for roles in (MEANS, ("events1", "n1", "events2", "n2"), ("correlation", "n"))
        if columns.has(roles[0]) or (len(roles) > 2 and any(map(columns.has, roles)))
    ]
    if kind := _unsupported_kind(source):
        advice = f"{kind}. If the table is something else, name its columns (see --help)"
    elif aside := {c: why for c, why in columns.set_aside.items() if columns.is_numeric(c)}:
        reasons = (f"{columns.name(column)!r} holds {why}" for column, why in aside.items())
        advice = (
            f"going by the heading, {listed(reasons, 4)}; convert the figures and rename the "
            "column, or name it with its flag (see --help) to take it as it is"
        )
    elif columns.has("effect"):
        advice = (
            "found the estimates but not their precision; say which column holds it, and what it "
            "is, with --se-column, --variance-column, or --lower-column and --upper-column"
        )
    elif partial and all(partial):
        flags = ", ".join(f"--{role}-column" for role in min(partial, key=len))
        advice = f"some columns are missing, empty or unknown; name them with {flags}"
    else:
        advice = (
            "found no filled columns of effects; name them, as with --effect-column and "
            "--se-column (--help lists the flags for counts, means and correlations)"
        )
    return InputError(f"{advice}. The headings are {columns.headings()}")


def _unsupported_kind(source: Records) -> str | None:
    columns = source.columns
    figures = [columns.name(c) for c in columns.unused() if columns.is_numeric(c)]
    names = [" ".join(words(name)) for name in figures if "age" not in words(name)]

    def count(pattern: str) -> int:
        return sum(bool(re.search(rf"\b({pattern})\b", name)) for name in names)

    if columns.has("effect"):
        return None
    if _treatments(columns) and _is_network(_comparisons(columns, source.cells())):
        return _NETWORKS
    if count("medians?|med|mdn") and count("medians?|med|mdn|iqr|q [13]|range|min|max") > 1:
        return (
            "medians are not supported: estimate each arm's mean and SD from them first, as the "
            "R package estmeansd does, and give those"
        )
    if count("tp|fp|fn|tn|sensitivity|specificity") > 1:
        return (
            "diagnostic accuracy data are not supported: give each study's log diagnostic odds "
            "ratio and its standard error, or use a bivariate model"
        )
    events = count("events?|cases|deaths?|xi?|^r$|positives?|responders|successes")
    means = count("mi?|means?")
    labels = [record.label for record in source.cells()]
    headings = set(map(squeezed, columns.table.names))
    has_arms = headings & {"treatment", "treat", "trt", "t", "arm", "group", "intervention", "drug"}
    if has_arms and len(set(labels)) <= 0.6 * len(labels) and max(events, means) < 2:
        return (
            "the table has a row for each arm, as networks of treatments do, and those are not "
            "supported: choose two treatments and put each study's two arms side by side in one row"
        )
    if count("pre|before|baseline|pretest") and count("post|after|follow|final|posttest"):
        return PAIRED
    if columns.has("mean1", "mean2", "n") and not columns.has("n1"):
        return f"two means with one sample size look paired, and {PAIRED}"
    if columns.has("events1") or columns.has("events2") or columns.has("mean1"):
        return None
    is_counted = events == 1 or any(map(columns.holds_fractions, columns.unused()))
    if is_counted and not columns.has("correlation") or count("proportions?|prop|prevalence") == 1:
        return (
            "single proportions or rates, with no control group, are not supported: give each "
            "study's logit or log rate and its standard error as yi and sei, bearing in mind that "
            "its standard error then depends on the estimate, which can mimic publication bias"
        )
    if means == 1 and count("sdi?") == 1:
        return (
            "single means, with no control group, are not supported as such: give each mean and "
            "its standard error, SD / sqrt(n), as yi and sei"
        )
    return None


def measure_refusal(source: Records, kinds: list[str], problem: str, offers: str) -> InputError:
    """A correlation beside means is no reason to offer Fisher's z alone."""
    if source.columns.set_aside and source.request.measure and kinds != ["correlations"]:
        aside = source.columns.set_aside.items()
        problem += "".join(f" ({source.columns.name(c)!r} holds {why})" for c, why in aside)
    if kinds == ["correlations"] and figures_of_another_effect(source):
        return InputError(
            f"{problem}: {PAIRED}; --measure ZCOR takes the correlation as the effect"
        )
    return InputError(f"{problem}: give --measure {offers}")


def _treatments(columns: Columns) -> tuple[int, int, bool] | None:
    """The columns that name each row's two treatments, and whether they are merely numbered."""
    names = list(map(squeezed, columns.table.names))
    for first, name in enumerate(names):
        if found := re.fullmatch("(treat|treatment|trt|intervention|drug|arm|group|t)([1a])", name):
            partners = {found[1] + ("2" if found[2] == "1" else "b")}
        elif name in ("treat", "treatment", "trt", "intervention", "experimental", "drug"):
            partners = {"control", "comparator", "comparison", "reference"}
        else:
            continue
        if not columns.is_numeric(first) or (found and found[1] in ("treat", "trt")):
            for second in (column for column, other in enumerate(names) if other in partners):
                return first, second, bool(found)
    return None


def _comparisons(columns: Columns, records: list[Record]) -> set[tuple[str, str]]:
    if treatments := _treatments(columns):
        pairs = {(r.row.text(treatments[0]), r.row.text(treatments[1])) for r in records}
    else:
        found = map(columns.table.find, ("comparison", "contrast"))
        column = next((c for c in found if c is not None), None)
        parts = (re.split(r"(?i) (?:vs?\.?|versus) |:", r.row.text(column)) for r in records)
        pairs = {(part[0], part[1]) for part in parts if len(part) == 2}
    folded = {(first.strip().casefold(), second.strip().casefold()) for first, second in pairs}
    return {pair for pair in folded if pair[0] != pair[1] and not any(map(is_missing, pair))}


def _is_network(pairs: set[tuple[str, str]]) -> bool:
    """Whether some treatment is on the first side in one row and on the second in another."""
    return bool({first for first, _ in pairs} & {second for _, second in pairs})


def check_comparisons(source: Records, records: list[Record]) -> None:
    """Several drugs against placebo can be pooled; A against B with B against C cannot."""
    columns = source.columns
    pairs, treatments = _comparisons(columns, records), _treatments(columns)
    is_numbered = bool(treatments and treatments[2])
    # 'Group 1' may just describe the sample; 'treat1' is how software for networks heads it.
    of_treatments = treatments and is_numbered and "group" not in words(columns.name(treatments[0]))
    active = {second for _, second in pairs if not is_control(words(second))}
    shown = listed((f"{first} against {second}" for first, second in sorted(pairs)), 4)
    if _is_network(pairs) or (of_treatments and 1 < len(active) < len(pairs)):
        problem = f"the rows make {len(pairs)} comparisons ({shown}), and {_NETWORKS}"
        if not {"effect", "events1", "mean1"} & columns.named.keys():
            raise InputError(
                f"{problem}. To pool them all the same, name the figures with --effect-column, "
                "--events1-column or --mean1-column"
            )
        source.account.warnings.append(problem)
    elif is_numbered and any(is_control(words(a)) and b in active for a, b in pairs):
        source.account.warnings.append(
            f"the first group is taken as treated, but the rows compare {shown}; check the sign"
        )
    elif of_treatments and len(pairs) > 1:
        source.account.warnings.append(
            f"{len(pairs)} comparisons are pooled as one ({shown}), not analysed as a network"
        )


_MEASURES_OF = {
    "counts": ("OR", "RR", "RD", "PETO"),
    "means": ("MD", "SMD", "ROM"),
    "events and person-time": ("IRR",),
    "correlations": ("ZCOR",),
    "O-E": ("HR", "PETO", "OR"),
}
_FIGURES_OF_AN_ARM: dict[str, list[tuple[str, ...]]] = {
    "counts": [("events", "nonevents"), ("events", "n")],
    "means": [("mean", "sd", "n")],
    "events and person-time": [("events", "time")],
}
_REVMAN5_TYPES = {"DIC": "counts", "CON": "means", "IPD": "O-E", "OE": "O-E", "O-E": "O-E"}
_ESTIMATE_ROLES = {"effect", "se", "lower", "upper", "interval"}
_SUMMARY_ROLES = {"events1", "events2", "mean1", "mean2", "sd1", "sd2", "correlation", "oe"}


def compute_effects(source: Records, outcome: Analysis, export: str | None) -> Effects:
    asked = source.request.measure
    wanted = [kind for kind, measures in _MEASURES_OF.items() if asked in (None, *measures)]
    if not (export or _estimates_suffice(source) or set(wanted) & set(_summary_kinds(source))):
        sets = [quantities for kind in wanted for quantities in _FIGURES_OF_AN_ARM.get(kind, ())]
        name_arms(source.columns, source.account, sets)
    effects = _effects(source, outcome, export)
    check_comparisons(source, effects.records)
    return effects


def _estimates_suffice(source: Records) -> bool:
    """Whether the table has ready estimates that can be of the measure asked for."""
    columns, asked = source.columns, source.request.measure
    if not has_estimates(source) or _SUMMARY_ROLES & columns.named.keys():
        return False
    headed = {columns.meaning_at(column).measure for column in columns.candidates["effect"]}
    return asked is None or bool(headed & {None, asked})


def _effects(source: Records, outcome: Analysis, export: str | None) -> Effects:
    columns, asked = source.columns, source.request.measure
    stated = measure_named(outcome.measure)
    measure = asked or stated
    kinds = _summary_kinds(source)
    if export and "variance" not in columns.named and "O-E" not in kinds:
        columns.forget("variance")  # In RevMan it is the variance of O-E.
    if export == "RevMan Web":
        _prepare_web_estimates(source, bool(kinds))
    if not (kinds or columns.has("effect")) and columns.has("correlation", "lower", "upper"):
        if measure in (None, "ZCOR"):
            check_correlation(source)
            columns.candidates["effect"], measure = columns.candidates["correlation"], "ZCOR"
    fitting = [kind for kind in kinds if measure in _MEASURES_OF[kind]]
    if export == "RevMan 5" and outcome.data_type and not _ESTIMATE_ROLES & columns.named.keys():
        entered = _REVMAN5_TYPES.get(outcome.data_type[:3])
        kinds, fitting = ([kind for kind in found if kind == entered] for found in (kinds, fitting))
    if not _prefers_summaries(source, kinds, fitting, export):
        if asked and stated and asked != stated:
            raise InputError(
                f"the table gives its estimates as {outcome.measure!r}, which cannot be converted "
                f"to {asked}; leave out --measure"
            )
        return _ready_effects(source, measure, export)
    if not kinds:
        raise unrecognised(source)
    if not fitting and (measure or kinds not in (["correlations"], ["O-E"])):
        offers = "; ".join(f"{' or '.join(_MEASURES_OF[kind])} for its {kind}" for kind in kinds)
        problem = f"the table cannot give {measure}" if measure else "choose an effect measure"
        if measure and kinds == ["events and person-time"]:
            problem += f", as {columns.heading('time1')!r} is not a number of patients"
        raise measure_refusal(source, kinds, problem, offers)
    kind = "O-E" if "O-E" in fitting else (fitting or kinds)[0]
    if kind == "counts":
        effects = summaries.from_counts(source, str(measure), outcome.counts_nonevents)
    elif kind == "means":
        effects = summaries.from_means(source, str(measure))
    elif kind == "events and person-time":
        effects = summaries.from_rates(source)
    elif kind == "correlations":
        check_correlation(source)
        effects = summaries.from_correlations(source)
    else:
        effects = summaries.from_observed_minus_expected(source, measure)
    if stated in (None, measure):
        _compare_with_estimates(source, effects)
    return effects


def _summary_kinds(source: Records) -> list[str]:
    has = source.columns.has
    sizes = all(has(f"n{arm}") or has(f"nonevents{arm}") for arm in "12")
    any_events = not source.zero_filled or source.filled("events1") or source.filled("events2")
    present = {
        "counts": has("events1", "events2") and sizes and any_events,
        "means": has(*MEANS),
        "events and person-time": has(*RATES),
        "correlations": has("correlation", "n"),
        "O-E": has("oe", "variance"),
    }
    return [kind for kind, found in present.items() if found]


def _prefers_summaries(
    source: Records, kinds: list[str], fitting: list[str], export: str | None
) -> bool:
    columns = source.columns
    if _ESTIMATE_ROLES & columns.named.keys():
        if not has_estimates(source):
            raise unrecognised(source)
        return False
    if not has_estimates(source) or (kinds and _SUMMARY_ROLES & columns.named.keys()):
        return True
    if "O-E" in kinds:
        return True
    if export == "RevMan Web":
        # An analysis may mix studies entered by group with those entered as estimates.
        sizes = source.filled("sd1" if fitting == ["means"] else "n1")
        return bool(fitting) and sizes >= source.filled("se")
    if export == "RevMan 5":
        return bool(kinds)
    # Estimates headed by the very measure may be adjusted ones, which counts cannot replace.
    headed = {columns.meaning_at(c).measure for c in columns.candidates["effect"]}
    asked = source.request.measure
    if asked and asked in headed:
        columns.candidates["effect"] = [
            c for c in columns.candidates["effect"] if columns.meaning_at(c).measure == asked
        ]
        return False
    return bool(asked and fitting)


def _prepare_web_estimates(source: Records, has_summaries: bool) -> None:
    """'Mean' and its interval are what the forest plot shows: a ratio there is not logged."""
    columns = source.columns
    shown = columns.table.find("mean")
    if _ESTIMATE_ROLES & columns.named.keys():
        return
    if columns.has("se"):
        columns.forget("lower", "upper")
    elif shown is not None and not has_summaries:
        columns.candidates["effect"] = [shown]
    else:
        columns.forget("effect")


def _ready_effects(source: Records, measure: str | None, export: str | None) -> Effects:
    effects = from_estimates(source, measure, export == "RevMan 5")
    shown = source.columns.table.find("mean")
    if export == "RevMan Web" and shown != source.columns.of("effect") and effects.records:
        plotted = [source.loose_number(record.row, shown) for record in effects.records]
        if all(
            value > 0 and abs(math.log(value) - y) < 0.01
            for value, (y, _) in zip(plotted, effects.pairs, strict=True)
        ):
            if measure not in (None, *RATIOS):
                raise InputError(f"the export holds log ratios, not {measure}; correct --measure")
            return effects._replace(transform="exp")
    return effects


def _compare_with_estimates(source: Records, effects: Effects) -> None:
    """Warn where the table's own estimates are not the ones computed here."""
    columns = source.columns
    candidates = columns.candidates.get("effect", [])
    if len(candidates) != 1:
        return
    if columns.meaning_at(candidates[0]).measure not in (None, effects.measure):
        return
    differing = []
    for record, (y, se) in zip(effects.records, effects.pairs, strict=True):
        own = source.loose_number(record.row, candidates[0])
        forms = [own, math.log(own)] if own > 0 else [own]
        if own != 0 and all(abs(form - y) > 0.01 + 0.1 * se for form in forms):
            differing.append(record.name)
    if differing:
        source.account.warnings.append(
            f"the computed effects differ from {columns.heading('effect')!r} for "
            f"{listed(differing, 10)}; give --effect-column to use that column instead"
        )
