"""Cells of any type as text, and searches in that text."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_opt._compute.parallel import on_threads, spans

TEXT = pa.large_string()
_BATCH = 2**17  # cells that are worth a thread


def is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), TEXT, pa.string_view())


def plain(cells: pa.Array) -> pa.Array:
    """The cells without the dictionary of a categorical column."""
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells


def as_text(cells: pa.Array) -> pa.Array:
    """Numbers in their shortest exact form, dates in ISO form, and '' for an empty cell."""
    cells = plain(cells)
    if pa.types.is_duration(cells.type):
        cells = pa.array(cells.to_pandas().dt.total_seconds())
    if pa.types.is_floating(cells.type):
        text = _float_text(cells)
    elif pa.types.is_boolean(cells.type):
        text = pc.utf8_upper(cells.cast(TEXT))
    elif pa.types.is_timestamp(cells.type) or pa.types.is_time(cells.type):
        text = pc.replace_substring_regex(cells.cast(TEXT), r"\.0+($|[Z+-])", r"\1")
        if matches(text.drop_null(), " 00:00:00$").all():
            text = pc.replace_substring(text, " 00:00:00", "")
    else:
        text = cells.cast(TEXT)
    return text.fill_null("")


def _float_text(cells: pa.Array) -> pa.Array:
    values = cells.to_numpy(zero_copy_only=False)
    # Whole numbers are spelled in full, since they may be identifiers.
    whole = (values == np.floor(values)) & (np.abs(values.astype(float)) < 2.0**63)
    digits = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(TEXT)
    if values.dtype == np.float16:
        # Arrow would spell 1.1 as 1.099609375.
        values = values.astype(str).astype(float)
    return pc.if_else(whole, digits, pa.array(values, from_pandas=True).cast(TEXT))


def trimmed(text: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(text)


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    """Which cells contain the regular expression."""

    def search(span: slice) -> np.ndarray:
        return pc.match_substring_regex(text[span], pattern).to_numpy(zero_copy_only=False)

    return np.concatenate(on_threads(search, spans(len(text), _BATCH) or [slice(0)]))


def all_match(text: pa.Array, pattern: str) -> bool:
    """Whether every cell matches. The first cells are tried alone, as most failures show there."""
    return bool(matches(text[:1000], pattern).all() and matches(text[1000:], pattern).all())


def spelled_with(text: pa.Array, characters: bytes) -> bool:
    """Whether cells of type TEXT hold no other characters."""
    _, offsets, data = text.buffers()
    start, stop = np.frombuffer(offsets, np.int64)[[text.offset, text.offset + len(text)]]
    return start == stop or not data[start:stop].to_pybytes().translate(None, characters)


def among(text: pa.Array, words: Collection[str]) -> np.ndarray:
    """Which cells are one of the words."""
    return pc.is_in(text, pa.array(list(words), TEXT)).to_numpy(zero_copy_only=False)


def distinct(text: pa.Array, chosen: np.ndarray) -> list[str]:
    """The different texts of the chosen cells, in order of appearance."""
    return pc.unique(text.filter(chosen)).to_pylist()
