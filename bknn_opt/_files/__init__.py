"""Survey files in and out.

A reader in `formats` turns a file into a `Table` of stored cells. `Table.frame` types the columns
that a run uses, by the rules in `cells`, which are the same for every format. `write_table` copies
stored cells from donors, so that they keep their spelling, and hands them to a writer in `output`.
"""

from bknn_opt._files.options import ReadOptions
from bknn_opt._files.output.delimited import FORMULA_WARNING
from bknn_opt._files.output.destination import atomic, check_output
from bknn_opt._files.paths import user_path
from bknn_opt._files.reading import open_table, read
from bknn_opt._files.table import Table
from bknn_opt._files.writing import write_frame, write_table

__all__ = [
    "FORMULA_WARNING",
    "ReadOptions",
    "Table",
    "atomic",
    "check_output",
    "open_table",
    "read",
    "user_path",
    "write_frame",
    "write_table",
]
