"""Which format a file is in, by its name and by its first bytes."""

from __future__ import annotations

from pathlib import Path

from bknn_opt._files.remarks import Remarks
from bknn_opt._wording import listed
from bknn_opt.errors import InputError

BY_SUFFIX = {
    ".csv": "csv",
    ".txt": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".xlsx": "xlsx",
    ".xlsm": "xlsx",
    ".parquet": "parquet",
    ".pq": "parquet",
    ".sav": "sav",
    ".zsav": "sav",
    ".dta": "dta",
    ".xpt": "xpt",
    ".sas7bdat": "sas7bdat",
}
NAMES = {
    "csv": "text",
    "tsv": "text",
    "xlsx": "Excel",
    "parquet": "Parquet",
    "sav": "SPSS",
    "dta": "Stata",
    "xpt": "SAS transport",
    "sas7bdat": "SAS",
}
# Formats of one family hold the same things, so nothing is converted between them.
_FAMILIES = {"csv": "text", "tsv": "text", "xpt": "sas", "sas7bdat": "sas"}
COMPRESSED = (".gz", ".bz2", ".xz")
_ALIASES = {"excel": "xlsx", "spss": "sav", "stata": "dta", "sas": "sas7bdat", "text": "csv"}
_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"PAR1\x15": "parquet",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    b"HEADER RECORD*******LIB": "xpt",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_BZIP2 = [b"BZh%d1AY" % level for level in range(1, 10)]
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as plain .xlsx",
    **dict.fromkeys((b"\x1f\x8b", b"\xfd7zXZ", *_BZIP2), "compressed twice. Unpack it first"),
    **dict.fromkeys(
        (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!\x1a"),
        "packed with Zstandard, 7-Zip or RAR. Unpack it first",
    ),
    **dict.fromkeys((b"RDX2\n", b"RDX3\n", b"X\n\0\0"), "an R data file. Export it as CSV"),
    b"%PDF": "a PDF document. Export the table as CSV",
    b"**COMPRESSED**": "a SAS CPORT file, which only SAS reads. Export it with the XPORT engine",
    b"<!DOCTYPE": "a web page. Export the table as CSV",
    b"<html": "a web page. Export the table as CSV",
    b"<?xml": "an XML document. Export the table as CSV",
}


def family_of(format: str) -> str:
    """Such as 'text' for both csv and tsv. Most formats are a family of their own."""
    return _FAMILIES.get(format, format)


def table_suffix(path: Path) -> str:
    """The ending that names the format: '.csv' for both a.csv and a.CSV.gz."""
    return (Path(path.stem) if path.suffix.lower() in COMPRESSED else path).suffix.lower()


def input_format(path: Path, wanted: str | None, guesses: Remarks) -> str:
    """The format to read. A name that contradicts the content is an error."""
    with path.open("rb") as file:
        start = file.read(512)
    if not start:
        raise InputError("The file is empty.")
    if wanted is not None:
        name = wanted.lower().lstrip(".")
        format = BY_SUFFIX.get(f".{name}") or _ALIASES.get(name)
        if format is None:
            raise InputError(f"--format takes one of {listed(list(NAMES), 9)}, not {wanted!r}.")
        return format
    for signature, advice in _UNREADABLE.items():
        if start.startswith(signature):
            raise InputError(f"The file is {advice}.")
    if start[257:].startswith((b"ustar\0", b"ustar  \0")):
        raise InputError("The file is a tar archive. Unpack it first.")
    detected = next((name for sign, name in _SIGNATURES.items() if start.startswith(sign)), None)
    named = BY_SUFFIX.get(table_suffix(path))
    if named is None:
        guesses.add(f"read as {NAMES[detected or 'csv']}", "--format")
        return detected or "csv"
    if detected not in (None, named):
        raise InputError(
            f"The file is named {path.suffix} but its content looks like {NAMES[detected]}. "
            f"Rename it, or give --format {detected}."
        )
    return named
