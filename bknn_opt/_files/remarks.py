"""Guesses and notes, gathered so that one phrase covers all the columns it applies to."""

from __future__ import annotations

from collections.abc import Callable

from bknn_opt._wording import listed

# Records a guess about one column: its phrase, and the flag that overrides it.
Guess = Callable[[str, str], None]


class Remarks:
    """An ordered set of short phrases."""

    def __init__(self) -> None:
        self._columns: dict[tuple[str, str], list[str]] = {}

    def add(self, what: str, flag: str = "", column: str | None = None) -> None:
        """Record a phrase, the flag that overrides it and the column it is about."""
        columns = self._columns.setdefault((what, flag), [])
        if column is not None and column not in columns:
            columns.append(column)

    def phrases(self) -> list[str]:
        """Such as 'income, rent: decimal comma (--decimal)'."""
        phrases = []
        for (what, flag), columns in self._columns.items():
            phrase = f"{listed(columns, 8)}: {what}" if columns else what
            phrases.append(f"{phrase} ({flag})" if flag else phrase)
        return phrases
