"""Parquet files, whose columns are already what the other readers build."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from .column import Column
from .layout import column_name
from .table import Source, Table


def read_parquet(path: Path) -> Source:
    import pyarrow.parquet as pq

    with pq.ParquetFile(path) as file:
        table = file.read().unify_dictionaries()
    columns = [
        Column(
            column_name(field.name, i), cells.combine_chunks(), field.name, details={"field": field}
        )
        for i, (field, cells) in enumerate(zip(table.schema, table.columns, strict=True))
    ]
    rows = np.arange(1, table.num_rows + 1)
    return Source("parquet", columns, rows, details={"metadata": table.schema.metadata})


def write_parquet(path: Path, columns: Sequence[Column], origin: Table | None) -> None:
    """Write the columns; `origin` is the Parquet file whose schema to keep, if there is one."""
    import pyarrow.parquet as pq

    fields = [c.details.get("field") or pa.field(c.name, c.cells.type) for c in columns]
    schema = pa.schema(fields, origin.source.details["metadata"] if origin else None)
    pq.write_table(pa.table([column.cells for column in columns], schema=schema), path)
