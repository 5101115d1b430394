"""Writing a completed table, or any DataFrame, in the format that the output's name asks for."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bknn_opt._files.cells.column import Column
from bknn_opt._files.cells.text import TEXT
from bknn_opt._files.formats.detection import family_of
from bknn_opt._files.output.computed import with_numbers
from bknn_opt._files.output.converting import convert_table, portable
from bknn_opt._files.output.delimited import guard_formulas, write_delimited
from bknn_opt._files.output.destination import atomic, output_format, reporting_full_disk
from bknn_opt._files.output.excel import write_workbook
from bknn_opt._files.output.parquet import write_parquet
from bknn_opt._files.output.statistical import write_statistical
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt._wording import counted, label_text, listed
from bknn_opt.errors import InputError


def write_table(
    table: Table,
    path: str | os.PathLike[str],
    copies: Mapping[str, tuple[Any, Any]],
    added: pd.DataFrame | None = None,
    computed: Sequence[tuple[str, np.ndarray, np.ndarray]] = (),
    *,
    escape_formulas: bool = False,
) -> list[str]:
    """Write the table with donors' cells copied in and new columns at the end.

    `copies` maps a column to the positions of its recipients and of their donors. `computed` holds
    (column, positions, numbers) that then overwrite some of those copies. The result lists whatever
    the output format could not hold.
    """
    format = output_format(Path(path))
    family = family_of(format)
    notes = Remarks()
    for part in table.source.left_out:
        notes.add(f"not in the output: {part}")

    by_name = {column.name: column for column in table.source.columns}
    for name, (recipients, donors) in copies.items():
        if len(recipients) != len(donors):
            raise ValueError(f"{name}: each recipient needs exactly one donor")
        order = np.arange(len(table))
        order[np.asarray(recipients, np.intp)] = donors
        name = table.resolve(name)
        by_name[name] = by_name[name].take(order)
    for name, rows, values in computed:
        name = table.resolve(name)
        by_name[name] = with_numbers(table, by_name[name], rows, values)
    columns = list(by_name.values())
    origin = table if family == table.source.format else None
    if origin is None:
        columns = convert_table(table, columns, family, notes)
        if (layout := table.source.details.get("layout")) and layout.labels:
            notes.add(f"not in the output: {counted(len(layout.labels), 'label row')}")

    if added is not None and len(added.columns):
        if len(added) != len(table):
            raise ValueError("the added columns must have a value for each row of the table")
        taken = {name.casefold() for name in by_name}
        if clashes := [name for name in added if str(name).casefold() in taken]:
            raise InputError(f"The table already has columns named {listed(clashes)}.")
        columns += _frame_columns(added, family, notes)
    _write(path, format, columns, origin, notes, escape_formulas)
    return notes.phrases()


def write_frame(
    frame: pd.DataFrame, path: str | os.PathLike[str], *, escape_formulas: bool = False
) -> list[str]:
    """Write a DataFrame's columns, without its index. The result lists what had to change."""
    format = output_format(Path(path))
    if not len(frame.columns) or frame.columns.has_duplicates:
        raise InputError("A table needs at least one column, and a different name for each.")
    notes = Remarks()
    columns = _frame_columns(frame, family_of(format), notes)
    _write(path, format, columns, None, notes, escape_formulas)
    return notes.phrases()


def _frame_columns(frame: pd.DataFrame, family: str, notes: Remarks) -> list[Column]:
    return [
        portable(Column(label_text(name), _arrow(values)), family, notes)
        for name, values in frame.items()
    ]


def _arrow(values: pd.Series) -> pa.Array:
    try:
        cells = pa.array(values, from_pandas=True)
        if not pa.types.is_nested(cells.type):
            return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    except MemoryError:
        raise
    except (pa.ArrowException, OverflowError):
        pass
    # Mixed labels, or tuples that name a class of several columns.
    texts = values.astype(object).map(label_text, na_action="ignore")
    return pa.array(texts, TEXT, from_pandas=True)


def _write(
    path: str | os.PathLike[str],
    format: str,
    columns: list[Column],
    origin: Table | None,
    notes: Remarks,
    escape: bool,
) -> None:
    with atomic(path) as temporary, reporting_full_disk(temporary):
        if format in ("csv", "tsv"):
            n_original = len(origin.columns) if origin else 0
            columns = [
                guard_formulas(column, notes, escape=escape, original=index < n_original)
                for index, column in enumerate(columns)
            ]
            write_delimited(temporary, columns, origin, notes)
        elif format == "xlsx":
            write_workbook(temporary, columns, origin, notes)
        elif format == "parquet":
            write_parquet(temporary, columns, origin)
        else:
            write_statistical(temporary, format, columns, origin, notes)
