"""Reading SPSS, Stata and SAS files."""

from __future__ import annotations

import codecs
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bknn_opt._files.cells.column import Column, Source
from bknn_opt._files.cells.text import TEXT
from bknn_opt._files.formats.calendars import calendar_for, serials_for
from bknn_opt._files.formats.detection import family_of
from bknn_opt._files.formats.transport import read_tags
from bknn_opt._files.options import ReadOptions
from bknn_opt._wording import counted
from bknn_opt.errors import InputError

# iconv, which pyreadstat uses, has other names than Python for these encodings.
_ICONV_NAMES = {
    "utf-8-sig": "utf-8",
    "mac-roman": "macintosh",
    "mac-latin2": "mac-centraleurope",
    "mac-iceland": "mac-is",
    "kz1048": "rk1048",
    "ptcp154": "pt154",
    "shift_jis_2004": "shift_jisx0213",
    "euc_jis_2004": "euc-jisx0213",
}


def load(path: Path, format: str, encoding: str | None = None) -> tuple[pd.DataFrame, Any]:
    """The values exactly as stored, with dates as numbers and missing codes in place."""
    import pyreadstat

    settings: dict[str, Any] = {"disable_datetime_conversion": True, "encoding": encoding}
    if format == "xpt":
        return pyreadstat.read_xport(path, **settings)
    if format == "dta":
        # Asked for a DataFrame, pyreadstat leaves arbitrary numbers in the plain missing cells
        # that follow a tagged one in an integer column.
        lists, meta = pyreadstat.read_dta(path, user_missing=True, output_format="dict", **settings)
        return pd.DataFrame({name: pd.Series(lists.pop(name)) for name in list(lists)}), meta
    return getattr(pyreadstat, f"read_{format}")(path, user_missing=True, **settings)


def _decoded(path: Path, format: str, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    if encoding is None:
        return load(path, format)
    for name in _iconv_names(encoding):
        try:
            return load(path, format, name)
        except pyreadstat.ReadstatError as error:
            if "requested encoding" in str(error):
                raise InputError(
                    f"The file's text is not valid {encoding}. Give another --encoding."
                ) from error
            if "unsupported character set" not in str(error):
                raise
    raise InputError(
        f"--encoding {encoding} is not available for SPSS, Stata and SAS files on this system."
    )


def _iconv_names(encoding: str) -> list[str]:
    """Spellings of the encoding to try in turn. Which iconv knows depends on the system."""
    name = codecs.lookup(encoding).name
    dashed = name.replace("_", "-")
    spellings = [_ICONV_NAMES.get(name, name), dashed, dashed.replace("iso", "iso-")]
    return list(dict.fromkeys([*spellings, dashed.replace("-", ""), encoding]))


def read_statistical(path: Path, format: str, options: ReadOptions) -> Source:
    frame, meta = _decoded(path, format, options.encoding)
    if meta.number_rows not in (None, len(frame)):
        raise InputError(
            f"The file should hold {counted(meta.number_rows, 'case')} but holds {len(frame):,}, "
            "so it was cut short."
        )
    package = family_of(format)
    tags = read_tags(path, meta, len(frame)) if format == "xpt" else {}
    columns = [_column(frame[name], meta, package, tags.get(name)) for name in frame]
    left_out = []
    if getattr(meta, "mr_sets", None):
        left_out.append("the definitions of multiple-response sets")
    if meta.notes and package != "sav":
        left_out.append("the file's notes")
    details = {"file_label": meta.file_label, "notes": meta.notes, "table_name": meta.table_name}
    if format == "xpt":
        with path.open("rb") as file:
            details["version"] = 8 if b"LIBV8" in file.read(80) else 5
    rows = np.arange(1, len(frame) + 1)
    return Source(package, columns, rows, "case", left_out=left_out, details=details)


def _column(stored: pd.Series, meta: Any, package: str, tags: np.ndarray | None) -> Column:
    name = str(stored.name)
    storage = meta.readstat_variable_types[name]
    display = meta.original_variable_types.get(name) or ""
    ranges = meta.missing_ranges.get(name, [])
    if storage == "string":
        native = stored.fillna("").to_numpy(object)
        cells = pa.array(native, TEXT)
    else:
        if letters := meta.missing_user_values.get(name):
            tagged = stored.isin(letters).to_numpy()
            tags = np.where(tagged, stored.to_numpy(object), "").astype("U1")
            stored = stored.mask(tagged)
        native = stored.to_numpy(float, na_value=np.nan)
        # As a double, Stata's float 1.1 would be spelled 1.10000002, so it stays single.
        cells = pa.array(native.astype("f4" if storage == "float" else "f8"), from_pandas=True)
    declared = None
    if ranges:
        declared = np.any([(native >= r["lo"]) & (native <= r["hi"]) for r in ranges], axis=0)
    labels = meta.variable_value_labels.get(name, {})
    column = Column(
        name,
        cells,
        label=meta.column_names_to_labels.get(name),
        value_labels={_code(code): text for code, text in labels.items()},
        declared=declared,
        tags=tags,
        native=native,
        details={
            "storage": storage,
            "display": display,
            "ranges": ranges,
            "width": meta.variable_display_width.get(name),
            "measure": meta.variable_measure.get(name),
        },
    )
    calendar = None if storage == "string" else calendar_for(display, package)
    if calendar is None:
        return column
    to_serials = partial(serials_for, display, package)
    return replace(column, serials=native, calendar=calendar, to_serials=to_serials).dated()


def _code(code: Any) -> Any:
    return int(code) if isinstance(code, float) and code.is_integer() else code
