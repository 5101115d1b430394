"""Writing SPSS, Stata and SAS transport files, and reading them back to be sure."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bknn_opt._files.cells.column import EXACT_LIMIT, Column
from bknn_opt._files.cells.text import as_text, distinct, is_number, is_text, matches
from bknn_opt._files.formats.calendars import from_dates
from bknn_opt._files.formats.detection import NAMES, family_of
from bknn_opt._files.formats.statistical import load
from bknn_opt._files.formats.transport import write_tags
from bknn_opt._files.output.destination import check_room
from bknn_opt._files.output.variable_names import legal_names
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt._wording import listed
from bknn_opt.errors import InputError

_LARGEST_STATA_LONG = 2_147_483_620
# Stata keeps the doubles from here up for its missing values.
_STATA_MISSING = 2.0**1023


def write_statistical(
    path: Path, format: str, columns: Sequence[Column], origin: Table | None, notes: Remarks
) -> None:
    """Write the columns; `origin` is the same package's file that they came from, if any."""
    package = family_of(format)
    columns = [_storable(column, package, notes) for column in _renamed(columns, package, notes)]
    about = origin.source.details if origin else {}
    try:
        written, meta = _write(path, format, columns, about, notes)
        _verify(columns, written, meta, NAMES[format], notes)
    except (_Refused, InputError) as error:
        check_room(path, 2**16)  # pyreadstat does not report a full disk
        if isinstance(error, InputError):
            raise
        raise _explain_failure(path, format, columns, str(error)) from error
    tags = {column.name: column.tags for column in columns if column.tags is not None}
    if package == "sas" and tags:
        write_tags(path, meta, len(written), tags)


class _Refused(Exception):
    """pyreadstat failed. Its message seldom names the column at fault."""


def _write(
    path: Path, format: str, columns: Sequence[Column], about: dict[str, Any], notes: Remarks
) -> tuple[pd.DataFrame, Any]:
    """Write the file, and return its data and metadata as read back."""
    import pyreadstat

    package = family_of(format)
    settings: dict[str, Any] = {
        "file_label": about.get("file_label") or "",
        "column_labels": {c.name: c.label for c in columns if c.label},
        "variable_format": _detail(columns, "display"),
    }
    if package != "sas":
        settings["variable_value_labels"] = {c.name: c.value_labels for c in columns}
    failures = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError)
    try:
        frame = pd.DataFrame({column.name: _series(column, package) for column in columns})
        if package == "sav":
            pyreadstat.write_sav(frame, path, **settings, **_spss_settings(path, columns, about))
        elif package == "dta":
            tags = {c.name: letters for c in columns if (letters := _stata_tags(c))}
            # Release 15 is only for over 32,767 variables, and few editions of Stata open it.
            pyreadstat.write_dta(frame, path, version=14, missing_user_values=tags, **settings)
        else:
            pyreadstat.write_xport(frame, path, **settings, **_sas_settings(columns, about, notes))
        return load(path, format)
    except (*failures, ValueError, TypeError, OverflowError) as error:
        raise _Refused(error) from error


def _explain_failure(path: Path, format: str, columns: Sequence[Column], reason: str) -> InputError:
    """The error for the first column that cannot be written on its own."""
    for column in columns:
        try:
            _write(path, format, [column], {}, Remarks())
        except _Refused as error:
            return InputError(
                f"Column {column.name!r} cannot be written as {NAMES[format]} ({error}). "
                "Correct it, or write CSV or Parquet instead."
            )
    return InputError(
        f"The table cannot be written as {NAMES[format]} ({reason}). Choose another format."
    )


def _refuse_extremes(name: str, values: np.ndarray, package: str) -> None:
    beyond = np.isinf(values)
    if package == "dta":
        beyond |= values >= _STATA_MISSING
    if beyond.any():
        rows = np.flatnonzero(beyond) + 1
        what = "infinite values" if np.isinf(values).any() else "values over 8.9e307"
        raise InputError(
            f"Column {name!r} has {what} ({'rows' if len(rows) > 1 else 'row'} {listed(rows)}), "
            "which this format cannot hold. Correct them, or write CSV or Parquet instead."
        )


def _detail(columns: Sequence[Column], key: str) -> dict[str, Any]:
    return {column.name: column.details[key] for column in columns if column.details.get(key)}


def _spss_settings(path: Path, columns: Sequence[Column], about: dict[str, Any]) -> dict[str, Any]:
    zipped = path.suffix.lower() == ".zsav"
    return {
        "compress": zipped,
        "row_compress": not zipped,
        "note": about.get("notes") or None,
        "missing_ranges": _detail(columns, "ranges"),
        "variable_display_width": _detail(columns, "width"),
        "variable_measure": _detail(columns, "measure"),
    }


def _sas_settings(
    columns: Sequence[Column], about: dict[str, Any], notes: Remarks
) -> dict[str, Any]:
    """Version 5, which every program reads, if the table fits its limits."""
    name = about.get("table_name") or ""
    name = name if re.fullmatch(r"[A-Za-z_]\w{0,31}", name, re.ASCII) else "DATASET"
    fits = len(name) <= 8 and all(
        len(column.name) <= 8
        and len((column.label or "").encode()) <= 40
        and not any(isinstance(v, str) and len(v.encode()) > 200 for v in _stored(column))
        for column in columns
    )
    was_8 = about.get("version") == 8
    if not fits and not was_8:
        notes.add("transport version 8, as version 5 allows only short names, labels and text")
    return {"table_name": name, "file_format_version": 5 if fits and not was_8 else 8}


def _renamed(columns: Sequence[Column], package: str, notes: Remarks) -> list[Column]:
    names = legal_names([column.name for column in columns], package)
    renamed = []
    changes = []
    for column, name in zip(columns, names, strict=True):
        if name != column.name:
            changes.append(f"{column.name!r} to {name}")
            column = replace(column, name=name, label=column.label or column.name)
        renamed.append(column)
    if changes:
        notes.add(f"renamed to suit the format: {listed(changes, len(changes))}")
    return renamed


def _storable(column: Column, package: str, notes: Remarks) -> Column:
    """The column with `native` as doubles or text, and only labels that the package allows."""
    if column.native is None:
        column = _from_arrow(column, package, notes)
    elif column.details["storage"] == "float":
        notes.add("stored as double instead of float, with the same values", column=column.name)
    if package == "dta" and _stored(column).dtype != object:
        _refuse_extremes(column.name, _stored(column), package)
    labels = column.value_labels
    if package == "sas" or (package == "dta" and _stored(column).dtype == object):
        labels = {}
    elif package == "dta":
        labels = {
            code: text
            for code, text in labels.items()
            if isinstance(code, str) or (isinstance(code, int) and abs(code) <= _LARGEST_STATA_LONG)
        }
    if labels != column.value_labels:
        notes.add("has value labels that this format cannot hold", column=column.name)
    return replace(column, value_labels=labels)


def _from_arrow(column: Column, package: str, notes: Remarks) -> Column:
    cells = column.cells
    details = {}
    kind = cells.type
    text = as_text(cells)
    if pa.types.is_boolean(kind):
        notes.add("TRUE and FALSE are written as 1 and 0", column=column.name)
        return _from_arrow(replace(column, cells=cells.cast(pa.int8())), package, notes)
    long = distinct(text, matches(text, r"^-?\d{16,}$")) if pa.types.is_integer(kind) else []
    if any(abs(int(digits)) > EXACT_LIMIT for digits in long):
        notes.add("written as text, to keep all the digits", column=column.name)
        native = text.to_numpy(zero_copy_only=False)
    elif pa.types.is_temporal(kind):
        if getattr(kind, "tz", None):
            notes.add("written in UTC, without the time zone", column=column.name)
        if matches(text, r"\.\d{3}0*[1-9]").any():
            notes.add("fractions of a millisecond may be rounded", column=column.name)
        native, details["display"] = from_dates(cells, package)
    elif is_number(kind):
        # Through text, so that a single-precision 1.1 becomes 1.1 and not 1.10000002.
        native = np.full(len(text), np.nan)
        filled = matches(text, ".")
        native[filled] = text.filter(filled).cast(pa.float64()).to_numpy()
        _refuse_extremes(column.name, native, package)
        if not matches(text, r"[.e]").any():
            digits = len(f"{np.abs(native[filled]).max(initial=0):.0f}") + 1
            details["storage"] = "int32" if digits <= 10 else "double"
            # The default formats show 1 as 1.00, and a long identifier as 1.2e+11.
            displays = {"sav": f"F{max(digits, 8)}.0", "dta": f"%{max(digits, 9)}.0f", "sas": ""}
            details["display"] = displays[package]
    else:
        native = text.to_numpy(zero_copy_only=False)
    labels = column.value_labels
    if labels and not is_text(kind):
        # Text keys label the tagged missing values of another package, which are gone by now.
        labels = {code: label for code, label in labels.items() if not isinstance(code, str)}
        if labels != column.value_labels:
            notes.add("the labels of tagged missing values are not kept", column=column.name)
    return replace(column, native=native, details=details, value_labels=labels)


def _stored(column: Column) -> np.ndarray:
    assert column.native is not None
    return column.native


def _stata_tags(column: Column) -> list[str]:
    """The letters of a column's tagged missing values, whether they occur or are only labelled."""
    present = set() if column.tags is None else set(np.unique(column.tags).tolist()) - {""}
    return sorted(present | {code for code in column.value_labels if isinstance(code, str)})


def _series(column: Column, package: str) -> pd.Series:
    """The values in the type from which pyreadstat infers the right storage."""
    values = _stored(column)
    if package != "dta" or values.dtype == object:
        return pd.Series(values, dtype=values.dtype)
    whole = column.details.get("storage", "").startswith("int")
    series = pd.Series(values).astype("Int32" if whole else float)
    if not _stata_tags(column):
        return series
    mixed = np.array(series.astype(object).where(series.notna(), None).tolist(), object)
    if column.tags is not None:
        mixed[column.tagged] = column.tags[column.tagged].tolist()
    return pd.Series(mixed, dtype=object)


def _verify(
    columns: Sequence[Column], written: pd.DataFrame, meta: Any, format: str, notes: Remarks
) -> None:
    """Compare the file with what was meant, since these formats truncate and round silently."""
    for column, name in zip(columns, written, strict=True):
        meant = _stored(column)
        read_back = written[name]
        if len(read_back) != len(meant):
            raise InputError(f"{format} files cannot end in blank rows. Choose another format.")
        if meant.dtype == object:
            same = read_back.fillna("").to_numpy(object) == meant
            if not same.all():
                same = read_back.str.rstrip().to_numpy(object) == [text.rstrip() for text in meant]
                notes.add("blanks at the end of text are not kept", column=name)
        else:
            numbers = pd.to_numeric(read_back, errors="coerce").to_numpy(float, na_value=np.nan)
            same = (numbers == meant) | (np.isnan(numbers) & np.isnan(meant))
            same &= meta.readstat_variable_types[name] != "string"
        if not same.all():
            value = str(meant[np.argmin(same)])[:40]
            raise InputError(
                f"Column {name!r} holds {value!r}, which a {format} file would change. "
                "Choose another format."
            )
        if (meta.column_names_to_labels.get(name) or "").strip() != (column.label or "").strip():
            notes.add("the variable label was shortened", column=name)
        labels = meta.variable_value_labels.get(name, {})
        if any(labels.get(c, "").strip() != t.strip() for c, t in column.value_labels.items()):
            notes.add("some value labels were shortened or lost", column=name)
