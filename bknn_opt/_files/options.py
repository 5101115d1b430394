"""The options for reading a file, and their checks."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from bknn_opt._wording import label_text
from bknn_opt.errors import InputError

_MARK_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
    "space": " ",
    "point": ".",
    "dot": ".",
    "apostrophe": "'",
    "none": "",
}
_MOST_ROWS = 10**9
# Python's own codecs, which no file is saved in.
_NOT_FOR_FILES = ("idna", "punycode", "unicode-escape", "raw-unicode-escape")


@dataclass(frozen=True)
class ReadOptions:
    """Overrides for what the reader would guess; `read` describes each.

    Marks may be given by name (`"tab"`, `"comma"`, `"none"`), and a list as a single item.
    """

    format: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    skip_rows: int | None = None
    na: Any = ()
    keep: Any = ()
    categorical: Any = ()
    numeric: Any = ()
    skip_code: Any = ()
    label_rows: int | None = None

    def __post_init__(self) -> None:
        for name in ("na", "keep", "categorical", "numeric", "skip_code"):
            object.__setattr__(self, name, as_words(getattr(self, name)))
        for name in ("sep", "decimal", "thousands"):
            if (mark := getattr(self, name)) is not None:
                object.__setattr__(self, name, _MARK_NAMES.get(str(mark).lower(), str(mark)))
        sep = self.sep
        if sep is not None and (len(sep) != 1 or not sep.isascii() or sep in '"\r\n\0'):
            raise InputError(f"--sep takes one character, or 'tab' or 'space', not {sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal takes '.' or ',', not {self.decimal!r}.")
        if self.thousands not in (None, "", ".", ",", " ", "'"):
            raise InputError(
                "--thousands takes '.', ',', 'space', 'apostrophe' or 'none', "
                f"not {self.thousands!r}."
            )
        if self.decimal is not None and self.decimal == self.thousands:
            raise InputError("--decimal and --thousands cannot be the same mark.")
        for flag, count in (("--skip-rows", self.skip_rows), ("--label-rows", self.label_rows)):
            if count is not None and not (isinstance(count, Integral) and 0 <= count <= _MOST_ROWS):
                raise InputError(
                    f"{flag} takes a whole number, 0 or more and at most {_MOST_ROWS:,}, "
                    f"not {count!r}."
                )
        if self.encoding is not None and not _is_encoding(self.encoding):
            raise InputError(
                f"--encoding {self.encoding!r} is not known. "
                "Common ones are utf-8, utf-16, cp1252, cp1250 and cp1251."
            )


def _is_encoding(name: str) -> bool:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return codecs.lookup(name).name not in _NOT_FOR_FILES


def as_words(given: Any) -> tuple[str, ...]:
    """One item, several, or a mapping from columns to items, as command-line arguments."""
    if given is None:
        return ()
    if isinstance(given, Mapping):
        return tuple(f"{key}={word}" for key, words in given.items() for word in as_words(words))
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = [given]
    return tuple(label_text(item) for item in given)
