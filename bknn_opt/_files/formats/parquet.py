"""Parquet files, whose columns are mostly already what the other readers build."""

from __future__ import annotations

import base64
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._files.cells.column import Column, Source
from bknn_opt._files.formats.arrow_types import readable
from bknn_opt._files.formats.layout import column_name
from bknn_opt.errors import InputError


def read_parquet(path: Path) -> Source:
    import pyarrow.parquet as pq

    try:
        with path.open("rb") as stream, pq.ParquetFile(stream) as file:
            table = file.read().unify_dictionaries()
            coded = _categories(table.schema, file.metadata.metadata or {})
    except pa.ArrowNotImplementedError as error:
        # Arrow then shows none of the schema, so the column cannot be named.
        if "more than 64 bits" not in str(error):
            raise
        raise InputError(
            "A column holds integers of 128 bits (polars' Int128 or UInt128), which Arrow cannot "
            "read. Cast such columns to Int64 or String, and save the file again."
        ) from error
    columns = []
    for index, field in enumerate(table.schema):
        stored = table.column(index).combine_chunks()
        restored = pa.types.is_dictionary(field.type)
        column = Column(
            column_name(field.name, index),
            stored,
            field.name,
            categorical=restored or field.name in coded,
            details={"field": field},
        )
        column = readable(column, field.metadata)
        if coded.get(field.name) and not pa.types.is_dictionary(column.cells.type):
            column = _ascending(column)
        if column.cells is not stored:
            # The output is made of the stored cells, and `native` says which goes in each row.
            details = column.details | {"stored": stored}
            column = replace(column, native=np.arange(len(stored)), details=details)
        columns.append(column)
    rows = np.arange(1, table.num_rows + 1)
    return Source("parquet", columns, rows, details={"metadata": table.schema.metadata})


def _categories(schema: pa.Schema, metadata: dict[bytes, bytes]) -> dict[Any, bool]:
    """Whether each categorical column is ordered. Parquet itself restores only those of text."""
    ordered = {
        about.get("field_name"): bool((about.get("metadata") or {}).get("ordered"))
        for about in (schema.pandas_metadata or {}).get("columns", [])
        if about["pandas_type"] == "categorical"
    }
    if written := metadata.get(b"ARROW:schema"):
        for field in pa.ipc.read_schema(pa.py_buffer(base64.b64decode(written))):
            if pa.types.is_dictionary(field.type) and field.type.ordered:
                ordered[field.name] = True
    return ordered


def _ascending(column: Column) -> Column:
    """The column as ordered categories. The file does not store the order, so it is ascending."""
    levels = pc.unique(column.cells).drop_null().sort()
    cells = pa.DictionaryArray.from_arrays(pc.index_in(column.cells, levels), levels, ordered=True)
    caveat = "ordered categories, taken in ascending order"
    return replace(column, cells=cells, caveat=caveat, serials=None, calendar=None)
