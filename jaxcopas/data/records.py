"""Results as strict JSON with a format version."""

import json
import math

from jaxcopas import __version__
from jaxcopas.data.types import Json, Record

FORMAT_VERSION = 1


def _strict(value: object) -> Json:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    assert value is None or isinstance(value, int | float | str), value
    return value


def as_json(record: Record) -> str:
    """NaN and infinities, which JSON lacks, become null."""
    header: Record = {"format_version": FORMAT_VERSION, "jaxcopas_version": __version__}
    return json.dumps(_strict(header | record), indent=2, allow_nan=False)
