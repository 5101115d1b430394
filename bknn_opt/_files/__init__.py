"""Survey files in and out.

A reader (`delimited`, `excel`, `parquet`, `statistical`) turns a file into a `Table` of stored
cells. `Table.frame` types the columns that a run uses, by one set of rules for every format
(`values`). `write_table` copies stored cells from donors, so nothing is ever spelled anew.
"""

from .options import ReadOptions
from .output import atomic, check_output
from .reading import open_table, read
from .table import Table
from .writing import write_frame, write_table

__all__ = [
    "ReadOptions",
    "Table",
    "atomic",
    "check_output",
    "open_table",
    "read",
    "write_frame",
    "write_table",
]
