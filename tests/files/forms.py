"""One table saved in every form that users bring, by other writers than the package's own.

`FORMS[name](frame, folder)` gives the file and the flags that the command needs for it. The
frame holds numbers and text, with names that Stata allows and text that cp1252 can spell.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import pyreadstat
import xlsxwriter
from pandas.api.types import is_float_dtype, is_numeric_dtype

Saved = tuple[Path, list[str]]


def _spell(value, *, decimal=".", thousands="", missing=""):
    if pd.isna(value):
        return missing
    if not isinstance(value, float):
        return str(value)
    text = f"{value:,}"
    if len(text.partition(".")[2]) == 3:
        text += "0"  # 1.234 alone is ambiguous, which has tests of its own
    return text.translate({ord(","): thousands, ord("."): decimal})


def _text(
    frame,
    folder,
    *,
    name="survey.csv",
    sep=",",
    encoding="utf-8",
    newline="\n",
    quoting=csv.QUOTE_MINIMAL,
    above=(),
    below=(),
    blank_every=0,
    heading=str,
    pad="",
    flags=(),
    **spelling,
) -> Saved:
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=sep, lineterminator=newline, quoting=quoting)
    stream.writelines(line + newline for line in above)
    writer.writerow(heading(column) for column in frame)
    for number, row in enumerate(frame.astype(object).to_numpy().tolist(), 1):
        writer.writerow(pad + _spell(value, **spelling) + pad for value in row)
        if blank_every and number % blank_every == 0:
            stream.write(sep * (len(row) - 1) * (number % 2) + newline)
    stream.writelines(line + newline for line in below)
    path = folder / name
    path.write_bytes(stream.getvalue().encode(encoding))
    return path, list(flags)


class _Exact(float):
    """A number that XlsxWriter cannot round to 16 digits."""

    def __format__(self, spec):
        return float.__repr__(self)


def _workbook(frame, folder, *, title=False, second=None, as_text=False) -> Saved:
    path = folder / "survey.xlsx"
    top, left = (3, 1) if title else (0, 0)
    with xlsxwriter.Workbook(path, {"strings_to_formulas": False}) as book:
        if second:
            book.add_worksheet("About").write_column(0, 0, ["Household survey", "Wave 3"])
        if second == "table":
            book.worksheets()[0].write_column(0, 1, ["final", "2024"])
        sheet = book.add_worksheet("Data")
        if title:
            sheet.merge_range(0, 1, 0, 3, "Household survey")
        sheet.write_row(top, left, list(frame))
        for index, row in enumerate(frame.astype(object).to_numpy().tolist(), top + 1):
            cells = [None if pd.isna(v) else _Exact(v) if isinstance(v, float) else v for v in row]
            sheet.write_row(index, left, [_spell(v) for v in row] if as_text else cells)
    return path, ["--sheet", "Data"] if second == "table" else []


def _words(frame):
    return [name for name in frame if not is_numeric_dtype(frame[name])]


def _with_strings(frame):
    return frame.assign(**{n: frame[n].astype(object).fillna("") for n in _words(frame)})


def _coded(frame):
    """Repeating text as codes with labels, numbered against the alphabet."""
    frame, labels = _with_strings(frame), {}
    for name in _words(frame):
        levels = sorted(set(frame[name]) - {""}, reverse=True)
        if len(levels) <= len(frame) / 2:
            labels[name] = dict(enumerate(levels, 1))
            codes = {level: code for code, level in labels[name].items()}
            frame[name] = frame[name].map(codes).astype(float)
    return frame, labels


def _incomplete(frame):
    return [name for name in frame if is_float_dtype(frame[name]) and frame[name].isna().any()]


def _parquet(frame, folder, *, categories=False) -> Saved:
    path = folder / "survey.parquet"
    kind = "category" if categories else object
    frame.astype(dict.fromkeys(_words(frame), kind)).to_parquet(path, index=False)
    return path, []


def _spss(frame, folder, *, labelled=False, name="survey.sav") -> Saved:
    frame, labels = _coded(frame) if labelled else (_with_strings(frame), {})
    incomplete = _incomplete(frame) if labelled else []
    for column in incomplete:
        labels.setdefault(column, {})[-99] = "Refused"
    pyreadstat.write_sav(
        frame.fillna(dict.fromkeys(incomplete, -99)),
        folder / name,
        column_labels={column: f"About {column}" for column in frame},
        variable_value_labels=labels,
        missing_ranges={column: [-99] for column in incomplete},
        compress=name.endswith(".zsav"),
    )
    return folder / name, []


def _stata(frame, folder, *, version=118) -> Saved:
    frame, labels = _coded(frame)
    path = folder / "survey.dta"
    frame.to_stata(path, write_index=False, version=version, value_labels=labels)
    return path, []


def _stata_tagged(frame, folder) -> Saved:
    frame, incomplete = _with_strings(frame), _incomplete(frame)
    tagged = frame.assign(
        **{n: frame[n].astype(object).where(frame[n].notna(), "a") for n in incomplete}
    )
    path = folder / "survey.dta"
    pyreadstat.write_dta(tagged, path, missing_user_values={name: ["a"] for name in incomplete})
    return path, []


def _transport(frame, folder) -> Saved:
    path = folder / "survey.xpt"
    pyreadstat.write_xport(_with_strings(frame), path)
    return path, []


FORMS: dict[str, Callable[[pd.DataFrame, Path], Saved]] = {
    "csv": _text,
    "csv-quoted": partial(_text, quoting=csv.QUOTE_ALL),
    "csv-bom-crlf": partial(_text, encoding="utf-8-sig", newline="\r\n"),
    "csv-cr": partial(_text, newline="\r"),
    "csv-cp1252": partial(_text, encoding="cp1252"),
    "csv-cp850": partial(_text, encoding="cp850", flags=["--encoding", "cp850"]),
    "tsv": partial(_text, name="survey.tsv", sep="\t"),
    "txt-utf16": partial(_text, name="survey.txt", sep="\t", encoding="utf-16", newline="\r\n"),
    "csv-utf16-unmarked": partial(_text, encoding="utf-16-be"),
    "csv-bars": partial(_text, sep="|"),
    "csv-semicolons": partial(_text, sep=";"),
    "csv-excel-hint": partial(_text, sep=";", above=["sep=;"]),
    "csv-decimal-comma": partial(_text, sep=";", decimal=","),
    "csv-thousands-point": partial(_text, sep=";", decimal=",", thousands="."),
    "csv-thousands-space": partial(_text, sep=";", decimal=",", thousands="\u202f"),
    "csv-thousands-comma": partial(_text, thousands=","),
    "csv-thousands-apostrophe": partial(_text, sep=";", thousands="'"),
    "csv-title": partial(_text, above=["Household survey", "Wave 3", ""]),
    "csv-title-flag": partial(_text, above=['"A" survey', "a,b,c,d"], flags=["--skip-rows", "2"]),
    "csv-footnote": partial(_text, below=["", "Source: the statistical office"]),
    "csv-blank-rows": partial(_text, blank_every=7),
    "csv-padded": partial(_text, heading=lambda name: f" {name}  ", pad=" "),
    "csv-other-case": partial(_text, heading=str.swapcase),
    "csv-na": partial(_text, missing="NA"),
    "csv-point": partial(_text, missing="."),
    "csv-excel-na": partial(_text, missing="#N/A"),
    "csv-code": partial(_text, missing="-99", flags=["--na=-99"]),
    "xlsx": _workbook,
    "xlsx-title": partial(_workbook, title=True),
    "xlsx-text-cells": partial(_workbook, as_text=True),
    "xlsx-cover-sheet": partial(_workbook, second="cover"),
    "xlsx-two-tables": partial(_workbook, second="table"),
    "parquet": _parquet,
    "parquet-categories": partial(_parquet, categories=True),
    "sav": _spss,
    "sav-labelled": partial(_spss, labelled=True),
    "zsav": partial(_spss, labelled=True, name="survey.zsav"),
    "dta-labelled": _stata,
    "dta-old": partial(_stata, version=114),
    "dta-tagged": _stata_tagged,
    "xpt": _transport,
}
