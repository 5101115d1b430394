"""Which format an output is to have, and whether it may be written there."""

from __future__ import annotations

import os
import re
import zipfile
from pathlib import Path

from bknn_opt._files.formats.detection import BY_SUFFIX, COMPRESSED, NAMES, table_suffix
from bknn_opt._files.output.atomic import writable_target
from bknn_opt._files.paths import user_path
from bknn_opt.errors import InputError

_WRITABLE = [suffix for suffix in BY_SUFFIX if suffix not in (".xlsm", ".sas7bdat")]


def output_format(path: Path) -> str:
    """The format that an output's name asks for."""
    suffix = table_suffix(path)
    if suffix == ".sas7bdat":
        raise InputError(f"Cannot write {path}: only SAS writes sas7bdat. It imports .xpt.")
    if suffix not in _WRITABLE:
        raise InputError(
            f"Cannot write {path}: its ending must name a format, one of {', '.join(_WRITABLE)}."
        )
    if path.suffix.lower() in COMPRESSED and NAMES[BY_SUFFIX[suffix]] != "text":
        raise InputError(f"Cannot write {path}: only text is compressed, as in .csv.gz.")
    return BY_SUFFIX[suffix]


def check_output(
    path: str | os.PathLike[str],
    source_path: str | os.PathLike[str] | None,
    *,
    overwrite_input: bool = False,
) -> None:
    """Refuse, before any work is done, a table that could not or must not be written."""
    path = user_path(path)
    target = writable_target(path)
    format = output_format(path)
    if format == "parquet" and re.search("[\ud800-\udfff]", str(target.parent)):
        raise InputError(f"Cannot write {path}: for Parquet, the folder's name must be in UTF-8.")
    source = None if source_path is None else user_path(source_path)
    if source is None or not (target.exists() and source.exists() and target.samefile(source)):
        return
    if not overwrite_input:
        raise InputError(
            f"{path} is the input file. Choose another name, or give --overwrite-input."
        )
    if format == "xlsx" and _count_sheets(source) > 1:
        raise InputError(
            f"Replacing {path} would destroy its other sheets. Write to another file instead."
        )
    if zipfile.is_zipfile(source) and not _count_sheets(source):
        raise InputError(f"{path} is a zip archive. Write to another file instead.")


def _count_sheets(path: Path) -> int:
    """How many sheets a workbook has; 0 if the file is none."""
    try:
        with zipfile.ZipFile(path) as archive:
            return len(re.findall(rb"<(?:\w+:)?sheet ", archive.read("xl/workbook.xml")))
    except (zipfile.BadZipFile, KeyError):
        return 0
