"""Decode a job file, however an editor saved it."""

from __future__ import annotations

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from bknn_opt._files.formats.decoding import as_utf8
from bknn_opt._files.remarks import Remarks
from bknn_opt._rules.syntax import CURLY_QUOTES
from bknn_opt.errors import InputError


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file as TOML, whatever encoding and line ends an editor gave it."""
    try:
        raw, encoding = as_utf8(Path(path).expanduser().read_bytes(), None, Remarks())
    except OSError as error:
        raise InputError(f"Cannot read the job {path}: {error.strerror}.") from None
    except InputError:
        raise InputError(f"The job {path} is not TOML in UTF-8. Save it as plain text.") from None
    lines = [line.decode() for line in raw.splitlines()]
    try:
        content = tomllib.loads("\n".join([*lines, ""]))
    except (ValueError, RecursionError) as error:
        raise InputError(f"The job {path} is not TOML: {_cause(error, lines)}") from None
    if encoding.doubt:
        raise InputError(f"The job {path} has accented text in an unknown encoding. Use UTF-8.")
    return content


def _cause(error: Exception, lines: list[str]) -> str:
    place = re.search(r"at line (\d+)", str(error))
    number = min(int(place[1]), len(lines)) if place else len(lines)
    if curly := CURLY_QUOTES.search(lines[number - 1]):
        return (
            f'{error}. Line {number} has the curly quote {curly[0]}. Put straight quotes (") '
            "round text, and use a plain text editor."
        )
    return str(error)
