"""Opening a file of any format."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from bknn_opt._files.cells.column import Source
from bknn_opt._files.formats.archives import unpacked
from bknn_opt._files.formats.delimited import read_delimited
from bknn_opt._files.formats.detection import NAMES, input_format
from bknn_opt._files.formats.excel import read_workbook
from bknn_opt._files.formats.parquet import read_parquet
from bknn_opt._files.formats.statistical import read_statistical
from bknn_opt._files.options import ReadOptions
from bknn_opt._files.paths import cause, user_path
from bknn_opt._files.remarks import Remarks
from bknn_opt._files.table import Table
from bknn_opt._wording import closest
from bknn_opt.errors import InputError

_APPLIES_TO = {
    "sheet": ("xlsx",),
    "sep": ("csv", "tsv"),
    "skip_rows": ("csv", "tsv", "xlsx"),
    "label_rows": ("csv", "tsv", "xlsx"),
    "encoding": ("csv", "tsv", "sav", "dta", "xpt", "sas7bdat"),
}


def open_table(path: str | os.PathLike[str], options: ReadOptions | None = None) -> Table:
    """Load a file's cells without typing them."""
    path = user_path(path)
    options = options or ReadOptions()
    guesses = Remarks()
    try:
        if path.exists() and not path.is_file():
            # A pipe would lose the bytes that show its format, and a device may never end.
            raise OSError("it is not an ordinary file")
        with unpacked(path, guesses) as plain:
            source = _load(plain, input_format(plain, options.format, guesses), options)
        for phrase in guesses.phrases():
            source.guesses.add(phrase)
        if not source.columns or not len(source.row_numbers):
            raise InputError("The file has no rows of data.")
        return Table(source, options)
    except FileNotFoundError:
        offer = closest(path.name, (other.name for other in path.parent.glob("*.*")))
        similar = f" {offer}" if offer.endswith("?") else ""
        raise InputError(f"There is no file {path}.{similar}") from None
    except OSError as error:
        reason = "it is a folder" if path.is_dir() else cause(error)
        raise InputError(f"Cannot read {path}: {reason}.") from None
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from error.__cause__


def _load(path: Path, format: str, options: ReadOptions) -> Source:
    for option, formats in _APPLIES_TO.items():
        if getattr(options, option) is not None and format not in formats:
            flag = "--" + option.replace("_", "-")
            raise InputError(f"{flag} does not apply to {NAMES[format]} files.")
    if format in ("csv", "tsv"):
        return read_delimited(path, format, options)
    try:
        if format == "xlsx":
            return read_workbook(path, options)
        if format == "parquet":
            return read_parquet(path)
        return read_statistical(path, format, options)
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        # The libraries fail on a damaged file with errors of every type.
        reason = " ".join(str(error).split()).rstrip(".")[:150] or type(error).__name__
        flags = "--format or --encoding" if format in _APPLIES_TO["encoding"] else "--format"
        raise InputError(
            f"This is not a readable {NAMES[format]} file ({reason}). It may be damaged or cut "
            f"short; if it was misread, give {flags}."
        ) from error


def read(
    path: str | os.PathLike[str],
    *,
    columns: Iterable[str] | None = None,
    format: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    skip_rows: int | None = None,
    na: Iterable[Any] | Mapping[str, Any] | float = (),
    keep: Iterable[str] | Mapping[str, Any] = (),
    categorical: Iterable[str] = (),
    numeric: Iterable[str] = (),
    skip_code: Iterable[Any] | Mapping[str, Any] | float = (),
    label_rows: int | None = None,
) -> pd.DataFrame:
    """Read a survey from CSV, TSV, xlsx, Parquet, SPSS, Stata or SAS, as the command does.

    One table gives the same values in every format. Numbers become `int64`, or `float64` if
    some are missing or have decimals. Words, fully labelled codes and codes with leading zeros
    become categories. Dates become `datetime64`, and TRUE and FALSE become `boolean`.

    Args:
        path: The file. It may be compressed (gzip, bzip2, xz), or a zip that holds one table.
        columns: The columns to read; all by default. Faults in the others are then no obstacle.
        format: `"csv"`, `"tsv"`, `"xlsx"`, `"parquet"`, `"sav"`, `"dta"`, `"xpt"` or
            `"sas7bdat"`, if the file's name does not say.
        sheet: A workbook's sheet, by name or by position counted from 1.
        encoding: Such as `"cp1250"`. A byte-order mark takes precedence.
        sep: The character between the cells of a text file.
        decimal: The decimal mark in numbers spelled as text.
        thousands: Their thousands separator; `"none"` says that there is none.
        skip_rows: How many lines or sheet rows lie above the header.
        na: Further codes for missing: `-99`, `"income=-99"`, a list of such, or a mapping from
            columns to codes.
        keep: Spellings such as `"NA"` or `"None"` that are real values, in the forms of `na`.
        categorical: Columns whose numbers are codes. Labelled columns then give their codes.
        numeric: Columns to read as numbers despite value labels or leading zeros.
        skip_code: Codes for "does not apply", in the forms of `na`. Such cells are read as empty,
            and a column such as `income_skipped` marks them. They neither give nor receive.
        label_rows: How many rows under the header hold labels, such as the questions' wording.

    Returns:
        The table. Its `attrs` hold `"guesses"` (phrases worth reading), `"variable_labels"` and
            `"value_labels"` (both by column).

    Raises:
        InputError: The file is damaged or ambiguous, or a numeric column holds stray words.
            Messages name the command's flags: `--skip-rows` is `skip_rows` here.

    Examples:
        >>> import pandas as pd
        >>> survey = pd.DataFrame({"age": [34, 51], "income": [2100, -99]})
        >>> survey.to_csv("survey.csv", index=False)
        >>> bk.read("survey.csv", na=-99)
           age  income
        0   34  2100.0
        1   51     NaN
    """
    arguments = locals()
    options = ReadOptions(**{field.name: arguments[field.name] for field in fields(ReadOptions)})
    table = open_table(path, options)
    frame = table.frame(table.columns if columns is None else columns)
    chosen = [column for column in table.source.columns if column.name in frame]
    frame.attrs |= {
        "guesses": table.guesses,
        "variable_labels": {c.name: c.label for c in chosen if c.label},
        "value_labels": {c.name: dict(c.value_labels) for c in chosen if c.value_labels},
    }
    return frame
