"""Columns that could be read in more than one way, and one message for all of them."""

from __future__ import annotations

from collections.abc import Mapping
from shlex import quote

from bknn_opt._wording import listed
from bknn_opt.errors import InputError


class Doubt(InputError):
    """A column that could be read in several ways. `flags` choose the likeliest, if one is."""

    def __init__(self, message: str, flags: str = "") -> None:
        super().__init__(message)
        self.flags = flags


def column_flag(flag: str, name: str) -> str:
    """Such as `--categorical region`, ready to paste into a shell."""
    # These flags take lists, in which a name with a comma is quoted as in CSV.
    item = '"' + name.replace('"', '""') + '"' if "," in name else name
    return f"{flag} {quote(item)}"


def code_flag(flag: str, name: str, word: str) -> str:
    """Such as `--na income=-9`, ready to paste into a shell."""
    return f"{flag} {quote(f'{name}={word}')}"


def together(errors: Mapping[str, InputError], advice: str = "") -> InputError:
    """One error for the errors of all columns, so that one more run can settle them.

    `advice` describes a likely common cause, such as label rows that were read as data.
    """
    if len(errors) == 1:
        (error,) = errors.values()
        return InputError(f"{advice}{error}") if advice else error
    lines = [f"{advice}{len(errors):,} columns are in doubt.", *(f"- {e}" for e in errors.values())]
    flags = {name: e.flags for name, e in errors.items() if isinstance(e, Doubt) and e.flags}
    # With such a cause the flags are not offered: they would hide it, and read amounts as
    # categories.
    if flags and not advice:
        which = "them all" if len(flags) == len(errors) else listed(list(flags), len(flags))
        lines += [f"If they fit the data, these flags settle {which}:", " ".join(flags.values())]
    return InputError("\n".join(lines))
