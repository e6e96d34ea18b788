"""A DataFrame as parameter sets, and the labels that go with them."""

import re
from numbers import Real

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from stagestruct.ecology.system import System
from stagestruct.equations.names import closest, require_distinct, unknown
from stagestruct.maps.datasets import require_free
from stagestruct.maps.points import Points
from stagestruct.states.failure import warn

_DECIMAL = r"\s*[-+]?(\d*[.,]\d+|\d+(?=[eE]))([eE][-+]?\d+)?\s*"
_CHECKED_AT_ONCE = 2**18
# Numbers or text.
Column = Shaped[np.ndarray, " points"]


def read_frame(system: System, frame: pd.DataFrame) -> tuple[Points, dict[str, Column]]:
    """The points, and the values of every column. An index of the user's is called `point`."""
    if frame.index.nlevels > 1 or _is_like_a_parameter(system, frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    require_distinct("column", frame.columns)
    require_free(frame.columns)
    if not len(frame):
        raise ValueError("the table of points has no rows.")
    names = [name for name in frame.columns if name in system.params]
    columns = {}
    for name in frame.columns:
        if name in names:
            columns[name] = _numbers(name, frame[name])
        else:
            columns[name] = _labels(system, name, frame[name], warns=bool(names))
    if not names:
        raise ValueError(
            f"no column of the table is a parameter. The model has: {', '.join(system.params)}."
        )
    _check(system, {name: columns[name] for name in names}, frame.index)
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        columns["point"] = _carried(frame.index)
    values = tuple(columns[name] for name in names)
    return Points(system.p, tuple(map(system.position, names)), values), columns


def _is_numeric(column: pd.Series | pd.Index) -> bool:
    return column.dtype.kind in "iuf"


def _is_like_a_parameter(system: System, index: pd.Index) -> bool:
    if index.name is None or index.name in system.params:
        return index.name is not None
    return index.dtype.kind == "f" and closest(index.name, system.params) is not None


def _numbers(name: str, column: pd.Series) -> Column:
    if not _is_numeric(column):
        for row, value in column.items():
            if isinstance(value, bool) or not isinstance(value, Real):
                raise TypeError(f"row {row}: {name} must be a number; got {value!r}.")
    return column.to_numpy(dtype=float, na_value=np.nan)


def _labels(system: System, name: str, column: pd.Series, warns: bool) -> Column:
    def bare(text: str) -> str:
        return re.sub(r"[\W_]", "", text).casefold()

    column = column.infer_objects()
    values, numeric = _carried(column), _is_numeric(column)
    decimals = not numeric and any(re.fullmatch(_DECIMAL, text) for text in values[:100])
    alike = bare(name) in map(bare, system.params)
    if alike or ((numeric or decimals) and closest(name, system.params)):
        cause = unknown("parameter", name, system.params)
        raise ValueError(f"{cause} If that column of the table is a label, rename it.")
    if numeric and warns:
        warn(
            f"the column {name!r} holds numbers but is no parameter of the model: it is carried "
            "along as a label, and changes no result.",
            UserWarning,
        )
    return values


def _carried(column: pd.Series | pd.Index) -> Column:
    """Numbers as they are, and all else as text. Missing text is empty."""
    if _is_numeric(column):
        return column.to_numpy(float, na_value=np.nan) if column.hasnans else column.to_numpy()
    return np.where(column.isna(), "", column.astype(str).to_numpy(dtype=object))


def _check(system: System, columns: dict[str, Column], rows: pd.Index) -> None:
    def check(start: int, stop: int) -> None:
        try:
            system.check({name: values[start:stop] for name, values in columns.items()})
        except ValueError as error:
            if stop - start == 1:
                raise ValueError(f"row {rows[start]}: {error}") from None
        else:
            return
        # Halving finds the first row that is wrong.
        check(start, (start + stop) // 2)
        check((start + stop) // 2, stop)

    for start in range(0, len(rows), _CHECKED_AT_ONCE):
        check(start, min(start + _CHECKED_AT_ONCE, len(rows)))
