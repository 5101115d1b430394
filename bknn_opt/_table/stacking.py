"""New rows in front of a table, in columns of one type, and taken off it again."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from bknn_opt._faults import for_each
from bknn_opt._table.columns import Columns, as_days, as_numbers
from bknn_opt._table.storing import with_levels
from bknn_opt._wording import listed
from bknn_opt.errors import InputError


def refuse_absent(new: Columns, old: Columns, names: Sequence[Hashable]) -> None:
    """The new rows need each of these columns, except those that only mark skipped cells."""
    markers = old.markers.values()
    if absent := [name for name in names if name not in new.data.columns and name not in markers]:
        raise InputError(
            f"The new rows have no column {listed(list(map(repr, absent)), 10)}, which the steps "
            f"use. Their columns are {listed(new.data.columns, 10)}. Rename it, or add it with "
            "missing values where it is not known."
        )


def stacked(new: Columns, old: Columns, names: Sequence[Hashable]) -> Columns:
    """Some columns of both tables, with the marks of their skipped cells and the rows' names."""
    all_markers = new.markers | old.markers
    markers = {name: all_markers[name] for name in names if name in all_markers}
    plain = [name for name in names if name not in markers.values()]
    columns = dict(zip(plain, for_each(lambda name: _joined(new, old, name), plain), strict=True))
    for name, marker in markers.items():
        skipped = new.skipped(name)
        if name not in new.markers and marker in new.data.columns:  # pandas often drops attrs
            skipped = new.get(marker, "a mark").to_numpy(bool, na_value=False)
        columns[marker] = pd.Series(np.append(skipped, old.skipped(name)))
    data = pd.DataFrame(dict(enumerate(columns.values())))
    data.columns = pd.Index(list(columns), dtype=object, tupleize_cols=False)
    data.index = new.labels.to_flat_index().append(old.labels.to_flat_index())
    data.attrs["skipped"] = markers
    return Columns(data, None)


def unseen_levels(
    new: Columns, old: Columns, names: Sequence[Hashable]
) -> Iterator[tuple[Hashable, list[Hashable], np.ndarray]]:
    """For each category with levels that only the new rows have: those, and their rows."""
    for name in names:
        known = old.get(name, "a column")
        if as_numbers(known) is None and as_days(known) is None:
            values = new.get(name, "a column").astype(object)
            rows = (values.notna() & ~values.isin(known.dropna().unique())).to_numpy()
            if rows.any():
                yield name, values[rows].unique().tolist(), rows


def in_own_type(own: pd.Series, completed: pd.Series) -> pd.Series:
    """A column of the new rows, `completed`, in the type that it came in if that loses nothing."""
    completed = completed.set_axis(own.index)
    empty = own.isna().to_numpy()
    given = completed[empty].dropna()
    if isinstance(own.dtype, pd.CategoricalDtype):
        return completed.astype(object).astype(with_levels(own, given).dtype)
    if not empty.all():
        with suppress(TypeError, ValueError, OverflowError, NotImplementedError):
            if given.astype(own.dtype).tolist() == given.tolist():
                result = own.copy()
                result.array[empty] = completed[empty].astype(own.dtype).array
                return result
    return completed


def _joined(new: Columns, old: Columns, name: Hashable) -> pd.Series:
    front = new.get(name, "a column").reset_index(drop=True)
    back = old.get(name, "a column").reset_index(drop=True)
    if front.isna().all():  # its type says nothing
        return back.reindex(np.arange(-len(front), len(back))).reset_index(drop=True)
    held = _kind(back)
    holds = _kind(front)
    if held not in (holds, "a mixture"):
        raise InputError(
            f"{name!r} holds {holds} in the new rows ({listed(front.dropna().unique(), 3)}), but "
            f"{held} in the completed table. Convert it, or read both files with the same options."
        )
    if isinstance(back.dtype, pd.CategoricalDtype):
        back = with_levels(back, front)
        front = front.astype(object).astype(back.dtype)
    elif isinstance(front.dtype, pd.CategoricalDtype):
        front = front.astype(object).infer_objects()
    both = pd.concat([front, back], ignore_index=True)
    if as_numbers(back) is not None and as_numbers(both) is None:  # such as floats and booleans
        return pd.Series(np.append(as_numbers(front), as_numbers(back)))  # type: ignore[arg-type]
    return both


def _kind(series: pd.Series) -> str:
    values = series.dropna()
    if isinstance(series.dtype, pd.CategoricalDtype):
        values = pd.Series(series.cat.remove_unused_categories().cat.categories)
    if as_numbers(values) is not None:
        return "numbers"
    if as_days(values) is not None:
        return _kind_of_time(values)
    return "text" if pd.api.types.infer_dtype(values) == "string" else "a mixture"


def _kind_of_time(values: pd.Series) -> str:
    """Kinds that one column cannot hold together."""
    if values.dtype.kind == "m":
        return "durations"
    if isinstance(values.dtype, pd.PeriodDtype):
        return f"periods of the type {values.dtype}"
    zoned = len(values) and getattr(values.iloc[0], "tzinfo", None)
    return "dates with a time zone" if zoned else "dates"
