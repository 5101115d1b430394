"""What pyreadstat overlooks in a SAS transport file: special missing values and truncation.

After its headers such a file is rows of fixed width, padded with blanks to 80 bytes. A special
missing value such as .A is its letter followed by zero bytes.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bknn_opt.errors import InputError

_RECORD = 80
_LETTERS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ_", np.uint8)


def _fields(content: bytearray, meta: Any, rows: int) -> dict[str, np.ndarray]:
    """For each column, a (rows, width) view of its bytes."""
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB", content)) > 1:
        raise InputError("The file holds several data sets. Export the one to use on its own.")
    start = content.index(b"HEADER RECORD*******OBS") + _RECORD
    widths = [meta.variable_storage_width[name] for name in meta.column_names]
    size = rows * sum(widths)
    if len(content) % _RECORD or content[start + size :].strip(b" "):
        raise InputError("The file ends in the middle of a row, so it was cut short.")
    table = np.frombuffer(content, np.uint8, size, start).reshape(rows, sum(widths))
    return dict(zip(meta.column_names, np.hsplit(table, np.cumsum(widths)[:-1]), strict=True))


def read_tags(path: Path, meta: Any, rows: int) -> dict[str, np.ndarray]:
    """For each numeric column with special missing values, their letters ('' elsewhere)."""
    tags = {}
    for name, field in _fields(bytearray(path.read_bytes()), meta, rows).items():
        special = np.isin(field[:, 0], _LETTERS) & ~field[:, 1:].any(axis=1)
        if special.any() and meta.readstat_variable_types[name] != "string":
            tags[name] = np.where(special, field[:, 0], 0).astype(np.uint8).view("S1").astype("U1")
    return tags


def write_tags(path: Path, meta: Any, rows: int, tags: Mapping[str, np.ndarray]) -> None:
    """Turn plain missing values of a written file into the special ones that they were."""
    content = bytearray(path.read_bytes())
    fields = _fields(content, meta, rows)
    for name, letters in tags.items():
        special = letters != ""
        fields[name][special, 0] = letters[special].astype("S1").view(np.uint8)
    path.write_bytes(content)
