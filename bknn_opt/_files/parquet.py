"""Parquet files, whose columns are already what the other readers build."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from bknn_opt._files.column import Column
from bknn_opt._files.layout import column_name
from bknn_opt._files.table import Source, Table


def read_parquet(path: Path) -> Source:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        table = file.read().unify_dictionaries()
    # Parquet restores only categories of text; pandas records the others in its metadata.
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    coded = {
        about.get("field_name") for about in described if about["pandas_type"] == "categorical"
    }
    columns = [
        Column(
            column_name(field.name, index),
            table.column(index).combine_chunks(),
            field.name,
            categorical=pa.types.is_dictionary(field.type) or field.name in coded,
            details={"field": field},
        )
        for index, field in enumerate(table.schema)
    ]
    rows = np.arange(1, table.num_rows + 1)
    return Source("parquet", columns, rows, details={"metadata": table.schema.metadata})


def write_parquet(path: Path, columns: Sequence[Column], origin: Table | None) -> None:
    """Write the columns; `origin` is the Parquet file whose schema to keep, if there is one."""
    import pyarrow.parquet as pq

    fields = [c.details.get("field") or pa.field(c.name, c.cells.type) for c in columns]
    schema = pa.schema(fields, origin.source.details["metadata"] if origin else None)
    pq.write_table(pa.table([column.cells for column in columns], schema=schema), path)
