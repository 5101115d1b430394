"""Writing Parquet files with the types that they came in."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa

from bknn_opt._files.cells.column import Column
from bknn_opt._files.formats.arrow_types import without_views
from bknn_opt._files.table import Table


def write_parquet(path: Path, columns: Sequence[Column], origin: Table | None) -> None:
    """Write the columns; `origin` is the Parquet file whose schema to keep, if there is one."""
    import pyarrow.parquet as pq

    arrays = [_as_stored(column) for column in columns]
    fields = []
    for column, cells in zip(columns, arrays, strict=True):
        field = column.details.get("field", pa.field(column.name, cells.type))
        fields.append(field.with_type(cells.type))
    schema = pa.schema(fields, origin.source.details["metadata"] if origin else None)
    pq.write_table(pa.table(arrays, schema=schema), path)


def _as_stored(column: Column) -> pa.Array:
    """The cells in the type that the input had, if reading changed it."""
    stored = column.details.get("stored")
    kind = column.cells.type
    if stored is None or (pa.types.is_dictionary(kind) and kind.value_type == stored.type):
        return column.cells
    if isinstance(stored.type, pa.BaseExtensionType):
        storage = without_views(stored.storage).take(column.native)
        return stored.type.wrap_array(storage.cast(stored.type.storage_type))
    return without_views(stored).take(column.native).cast(stored.type)
