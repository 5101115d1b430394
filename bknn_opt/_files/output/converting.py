"""Converting columns from one file format to another, with a note for whatever is lost."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.dates import ISO_DATE, parse_dates
from bknn_opt._files.cells.text import TEXT, among, as_text, distinct, is_number, matches, plain
from bknn_opt._files.cells.values import FALSE, TRUE, ColumnReader
from bknn_opt._files.formats.arrow_types import readable
from bknn_opt._files.formats.excel import Cell
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt._wording import label_text
from bknn_opt.errors import InputError

_LABELLED = ("sav", "dta", "sas")  # the formats that have variable labels
_NUMERIC_CODE = r"^[-+−]?[\d.,]*\d$"
_OVER_17_DIGITS = r"^[^eE]*[1-9](?:[.,]?\d){16,}[.,]?[1-9]"


def convert_table(table: Table, columns: list[Column], target: str, notes: Remarks) -> list[Column]:
    """The table's columns for a writer of another format, `target`."""
    source = table.source
    encoding = source.details.get("encoding")
    if encoding and encoding.doubt:
        raise InputError(f"The text cannot be converted to another format: {encoding.doubt}")
    if encoding and encoding.guessed:
        notes.add(f"text was converted from {encoding.name}, which is a guess", "--encoding")
    if source.details.get("file_label") or (source.format == "sav" and source.details["notes"]):
        notes.add("the file's own label and notes are not kept")
    if source.format in ("xlsx", *_LABELLED):
        notes.add("display formats are not kept")
    converted = []
    for column in columns:
        if column.fault:
            raise InputError(column.fault)
        converted.append(_convert(table.reader(column, Remarks()), source.format, target, notes))
    return converted


def _convert(reader: ColumnReader, origin: str, target: str, notes: Remarks) -> Column:
    column = reader.column
    note = partial(notes.add, column=column.name)
    for code, cells in reader.code_matches.unsure.items():
        shown = distinct(reader.all_text, cells)[0]
        note(f"{code.word} is written as {shown}, since it lies amid the other values", code.flag)
    tags = column.tags if column.tagged.any() else None
    # Stata and SAS have the same tagged missing values, except that SAS's are in upper case and
    # include `._`.
    if tags is not None and (target == "sas" or (target == "dta" and "_" not in tags)):
        tags = np.char.upper(tags) if target == "sas" else np.char.lower(tags)
        if column.codes is None:
            return replace(portable(replace(column, tags=None), target, notes), tags=tags)
    skipped_tags = (reader.skipped & column.tagged).any()
    if origin == "xlsx" and column.codes is not None:
        column = replace(column, cells=column.text(), codes=None)
    if column.codes is not None and pa.types.is_duration(column.cells.type):
        column = replace(column, cells=_or_null(column.text()).cast(pa.float64()), codes=None)
    elif column.codes is not None or (skipped_tags and target != "text"):
        return _with_codes(column, target, notes)
    elif origin in ("text", "xlsx") and target != "text":
        column = replace(column, cells=_typed(reader, notes))
    return portable(column, target, notes)


def _with_codes(column: Column, target: str, notes: Remarks) -> Column:
    """A column whose type cannot hold its codes, such as -9 among dates or .a among numbers."""
    text = column.text()
    mixed = replace(column, cells=_or_null(text), tags=None, codes=None)
    if target in _LABELLED:
        labels = {label_text(code): label for code, label in column.value_labels.items()}
        if column.tags is not None:
            labels = {f".{c}" if c.isalpha() else c: label for c, label in labels.items()}
        mixed = replace(mixed, value_labels=labels)
    mixed = portable(mixed, target, notes)
    if target == "xlsx" and column.tags is not None and is_number(column.cells.type):
        # A sheet may mix types, so its numbers can stay numbers.
        finite = matches(text, r"\d")
        pairs = zip(text.to_pylist(), finite, strict=True)
        cells = (Cell(float(cell) if number else cell) for cell, number in pairs)
        return replace(mixed, native=np.fromiter(cells, object, len(text)))
    if target != "text":
        notes.add("written as text, to keep its codes", column=column.name)
    return mixed


def _or_null(text: pa.Array) -> pa.Array:
    """The text with nulls for its empty cells."""
    return pc.if_else(among(text, [""]), pa.scalar(None, TEXT), text)


def portable(column: Column, target: str, notes: Remarks) -> Column:
    """The column with only what the target format can hold."""
    if target != "parquet":
        column = readable(column)
    name = column.name
    cells = column.cells
    if column.caveat and not pa.types.is_dictionary(cells.type):
        notes.add(column.caveat, column=name)
    if target not in _LABELLED and column.label:
        notes.add("variable labels are not kept", column=name)
    if target not in _LABELLED and column.value_labels:
        notes.add("codes are written without their value labels", column=name)
    if column.declared is not None and column.declared.any():
        notes.add("missing codes are written as they are, but no longer declared", column=name)
    tags = column.tags if target == "text" else None
    if target != "text" and column.tagged.any():
        notes.add("missing values such as .a become plain missing values", column=name)
    if target != "parquet":
        cells = _simple(column, target, notes)
    return Column(name, cells, column.header, column.label, column.value_labels, tags=tags)


def _simple(column: Column, target: str, notes: Remarks) -> pa.Array:
    """Cells of the types that every format has: text, numbers, dates and booleans."""
    name = column.name
    cells = column.cells
    if pa.types.is_dictionary(cells.type) and cells.type.ordered:
        notes.add("the order of the categories is not kept", column=name)
    cells = plain(cells)
    kind = cells.type
    if pa.types.is_duration(kind):
        notes.add("durations are written in seconds", column=name)
        return pa.array(cells.to_pandas().dt.total_seconds())
    if pa.types.is_decimal(kind) and target != "text":
        text = _or_null(as_text(cells))
        if not matches(as_text(cells), r"[1-9](?:\.?\d){14,}\.?[1-9]").any():
            return text.cast(pa.float64())
        notes.add("written as text, to keep all the digits", column=name)
        return text
    if not pa.types.is_primitive(kind) or pa.types.is_interval(kind):
        return column.text()
    return cells


def _typed(reader: ColumnReader, notes: Remarks) -> pa.Array:
    """Text as numbers, dates or booleans where that loses nothing, and otherwise as it is."""
    options = reader.options
    text = reader.column.text()
    unchanged = _or_null(text)
    # Skip codes and numeric codes such as -99 are kept. Words such as NA become empty cells, since
    # a typed column cannot hold them.
    reader.observe()
    stay = reader.skipped & ~among(reader.all_text, [""])
    if not reader.observed.all():
        reader.narrow(reader.observed | stay | matches(reader.all_text, _NUMERIC_CODE))
    seen = reader.text
    if not len(seen):
        return unchanged if options.categorical else pa.nulls(len(text), pa.float64())
    try:
        if among(seen, TRUE + FALSE).all():
            values = pa.array(among(seen, TRUE))
        elif matches(seen, ISO_DATE).all():
            values = parse_dates(reader.name, seen, reader.guess)
            values = values if matches(seen, ":").any() else values.cast(pa.date32())
        else:
            values = _numbers(reader, notes)
    except InputError:
        notes.add("written as text, since the values are ambiguous", column=reader.name)
        return unchanged
    if values is None:
        return unchanged
    if not among(reader.all_text.filter(~reader.observed), [""]).all():
        notes.add("words for missing, such as NA, become empty cells", column=reader.name)
    return reader.spread(values)


def _numbers(reader: ColumnReader, notes: Remarks) -> pa.Array | None:
    """The observed cells as numbers, or None if the column should stay text."""
    text = reader.text
    numbers, marks = reader.style.recognise(text, reader.stored)
    if not numbers.all():
        if numbers.mean() >= 0.5:
            notes.add("written as text, since some cells are not numbers", column=reader.name)
        elif numbers.any() and matches(text.filter(~numbers), ISO_DATE).all():
            notes.add("written as text, to keep its codes", column=reader.name)
        return None
    whole = matches(text, r"^-?\d+$").all()
    is_code = reader.looks_like_code() or (reader.options.categorical and not whole)
    if is_code and not reader.options.numeric:
        return None
    noted = partial(notes.add, column=reader.name)
    values = pa.array(reader.convert(marks, noted))
    if matches(text, _OVER_17_DIGITS).any() or (is_code and matches(text, r"\d{16}").any()):
        noted("rounded to the 15 to 17 digits that a stored number holds")
    return values.cast(pa.int64()) if whole and not is_code else values
