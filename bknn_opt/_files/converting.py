"""Carrying columns from one format into another, with a note for whatever stays behind."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.column import TEXT, Column, among, as_text, matches, plain
from bknn_opt._files.dates import ISO_DATE, parse_dates
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt._files.values import FALSE, TRUE, ColumnReader
from bknn_opt.errors import InputError

_LABELLED = ("sav", "dta", "sas")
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
        if source.format in ("text", "xlsx") and target != "text":
            column = replace(column, cells=_typed(table.reader(column, Remarks()), notes))
        converted.append(portable(column, target, notes))
    return converted


def portable(column: Column, target: str, notes: Remarks) -> Column:
    """The column with only what the target format can hold."""
    name, cells = column.name, column.cells
    if target not in _LABELLED and column.label:
        notes.add("variable labels are not kept", column=name)
    if target not in _LABELLED and column.value_labels:
        notes.add("codes are written without their value labels", column=name)
    if column.declared is not None and column.declared.any():
        notes.add("missing codes are written as they are, but no longer declared", column=name)
    tags = column.tags if target == "text" else None
    if target != "text" and column.tags is not None and (column.tags != "").any():
        notes.add("missing values such as .a become plain missing values", column=name)
    if target != "parquet":
        cells = _simple(column, target, notes)
    return Column(name, cells, column.header, column.label, column.value_labels, tags=tags)


def _simple(column: Column, target: str, notes: Remarks) -> pa.Array:
    """Cells of the types that every format has: text, numbers, dates and booleans."""
    name, cells = column.name, column.cells
    if pa.types.is_dictionary(cells.type) and cells.type.ordered:
        notes.add("the order of the categories is not kept", column=name)
    cells = plain(cells)
    kind = cells.type
    if pa.types.is_duration(kind):
        notes.add("durations are written in seconds", column=name)
        return pa.array(cells.to_pandas().dt.total_seconds())
    if pa.types.is_decimal(kind) and target != "text":
        text = pc.if_else(cells.is_null(), pa.scalar(None, TEXT), as_text(cells))
        if not matches(as_text(cells), r"[1-9](?:\.?\d){14,}\.?[1-9]").any():
            return text.cast(pa.float64())
        notes.add("written as text, to keep all the digits", column=name)
        return text
    if not pa.types.is_primitive(kind):
        return column.text()
    return cells


def _typed(reader: ColumnReader, notes: Remarks) -> pa.Array:
    """Text as numbers, dates or booleans where that loses nothing, and otherwise as it is."""
    wishes, text = reader.wishes, reader.column.text()
    as_it_is = pc.if_else(among(text, [""]), pa.scalar(None, TEXT), text)
    # Numeric codes such as -99 stay; words such as NA have no place among numbers.
    codes = pa.array(sorted(wishes.na | wishes.na_anywhere), TEXT)
    reader.observe(set(codes.filter(~matches(codes, r"^[-+]?[\d.,]*\d$")).to_pylist()))
    seen = reader.text
    if not len(seen):
        return as_it_is if wishes.categorical else pa.nulls(len(text), pa.float64())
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
        return as_it_is
    if values is None:
        return as_it_is
    if not among(reader.all_text.filter(~reader.observed), [""]).all():
        notes.add("words for missing, such as NA, become empty cells", column=reader.name)
    return reader.spread(values)


def _numbers(reader: ColumnReader, notes: Remarks) -> pa.Array | None:
    text = reader.text
    numbers, marks = reader.style.recognise(text, reader.stored)
    if not numbers.all():
        if numbers.mean() >= 0.5:
            notes.add("written as text, since some cells are not numbers", column=reader.name)
        return None
    whole = matches(text, r"^-?\d+$").all()
    is_code = reader.looks_like_code() or (reader.wishes.categorical and not whole)
    if is_code and not reader.wishes.numeric:
        return None
    noted = partial(notes.add, column=reader.name)
    values = pa.array(reader.style.convert(reader.name, text, reader.stored, marks, noted))
    if matches(text, _OVER_17_DIGITS).any() or (is_code and matches(text, r"\d{16}").any()):
        noted("rounded to the 15 to 17 digits that a stored number holds")
    return values.cast(pa.int64()) if whole and not is_code else values
