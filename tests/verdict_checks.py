"""Read a summary's answer as a reviewer would, and hold each claim against its table."""

import re


def _clear(row):
    return row.lower > 0 or row.upper < 0


def contradictions(summary):
    """Each claim of the answer that the table or a p-value belies."""
    text, rows = " ".join(summary.answer), {row.phrase: row for row in summary.estimates[1:]}
    lowered, names = text.lower(), "|".join(map(re.escape, rows))
    plain, lead = summary.rows[bool(summary.exact)], summary.main[0]
    claims = {
        "the published studies show an effect": _clear(plain),
        "the published studies show no clear effect": not _clear(plain),
        "it stands the selection": _clear(lead) and lead.theta * plain.theta > 0,
        "cannot rule out enough": not _clear(lead),
        "could be the whole cause": not _clear(lead),
        "and nor does": not _clear(lead),
        "finds one.": _clear(lead),
        "finds the opposite one": _clear(lead) and lead.lower * plain.theta < 0,
        "no correction finds a clear effect": not any(map(_clear, rows.values())),
        "the corrections agree": all(map(_clear, rows.values())),
        "it stays clear even if the least": _clear(summary.corrected),
        "what would settle it?": _clear(plain),
        "how much selection would it take?": _clear(plain),
    }
    faults = [claim for claim, true in claims.items() if claim in lowered and not true]
    for group, outcome in re.findall(rf"((?:(?:{names})(?:, | and )?)+) finds? (a|no) clear", text):
        named = re.findall(names, group)
        faults += [name for name in named if _clear(rows[name]) != (outcome == "a")]
    if split := re.search(r"The corrections disagree: [^.]*", text):
        faults += [f"{name} is not listed" for name in rows if name not in split[0]]
    for verb, p in re.findall(r"(finds|hints at|does not show) [^.(]*\(p [=<] ([\d.]+)\)", text):
        low, high = {"finds": (0, 0.05), "hints at": (0.05, 0.1)}.get(verb, (0.1, 1))
        faults += [f"{verb} at p = {p}"] * (not low <= float(p) <= high)
    if chance := re.search(r"not clear once [^.]* as low as ([\d.]+)%", text):
        allowed = float(chance[1]) / 100 >= summary.fit.region.min_probability - 1e-9
        faults += ["the tipping point"] * (allowed == _clear(summary.corrected))
    for row in summary.rows:
        explained = row.phrase == summary.corrected.phrase and "has a gap" in text
        if row.p_value == row.p_value and not explained:
            faults += [f"p of {row.method}"] * ((row.p_value < 1 - summary.level) != _clear(row))
    return faults
