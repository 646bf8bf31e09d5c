"""Tables from pandas: data frames, and Stata's data sets."""

import io
import re
import warnings
from typing import TYPE_CHECKING

from jaxcopas.data.errors import InputError
from jaxcopas.read.request import Account, Request, too_many_rows
from jaxcopas.read.table.cells import Row, cell_of
from jaxcopas.read.table.header import Table

if TYPE_CHECKING:
    from pandas import DataFrame

# Before Stata 13, a file starts with its format's number, its byte order and a 1.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")


def is_stata(contents: bytes) -> bool:
    return bool(_STATA.match(contents))


def read_stata(contents: bytes, account: Account) -> "DataFrame":
    import pandas as pd

    try:
        with warnings.catch_warnings():
            # pandas warns when it falls back on Latin-1, which bears only on labels.
            warnings.simplefilter("ignore")
            frame = pd.read_stata(io.BytesIO(contents))
    except Exception as error:  # A damaged file fails in struct, NumPy or pandas code.
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"cannot read this Stata data set ({cause}); export it as CSV") from None
    for name in frame.columns:
        column = frame[name]
        if column.dtype == "float32":
            # Stata's default float holds 0.1 as 0.10000000149.
            frame[name] = column.to_numpy().astype(str).astype(float)
        elif column.dtype == "category" and column.cat.categories.inferred_type != "string":
            # Labels for only some values, such as 99 for 'unknown', make no categories.
            frame[name] = column.astype(object)
    account.reading.append("The file is a Stata data set; values with labels go by their labels.")
    return frame


def table_of_frame(frame: "DataFrame", request: Request) -> Table:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"give a path or a pandas data frame, not {type(frame).__name__}")
    if len(frame) > request.most_rows:
        frame = frame.dropna(how="all")
    if len(frame) > request.most_rows:
        raise too_many_rows("the data frame")
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = [Row(number, list(map(cell_of, cells))) for number, cells in enumerate(values, 1)]
    return Table(
        [str(cell_of(name)) for name in names],
        [row for row in rows if any(cell != "" for cell in row.cells)],
        categories={
            column: list(map(cell_of, kind.categories))
            for column, kind in enumerate(frame.dtypes)
            if isinstance(kind, pd.CategoricalDtype)
        },
    )
