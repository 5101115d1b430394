"""Report all that is wrong with the input at once, so that it takes one run to learn of it."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from bknn_opt.errors import InputError

_T = TypeVar("_T")
_R = TypeVar("_R")
_MOST_SHOWN = 20


class SeveralErrors(InputError):
    def __init__(self, errors: list[InputError]) -> None:
        super().__init__(errors)
        self.errors = errors

    def __str__(self) -> str:
        return self.worded(str)

    def worded(self, words: Callable[[InputError], str]) -> str:
        lines = [f"{len(self.errors):,} things are wrong:"]
        for error in self.errors[:_MOST_SHOWN]:
            lines.append("- " + textwrap.indent(words(error), "  ").lstrip())
        if len(self.errors) > _MOST_SHOWN:
            lines.append(f"And {len(self.errors) - _MOST_SHOWN:,} more.")
        return "\n".join(lines)


class ErrorCollector:
    """Gathers the errors of checks that do not depend on each other, and raises them at the end.

    with ErrorCollector() as errors:
        for name in names:
            with errors.catching():
                check(name)
    """

    def __init__(self) -> None:
        self._found: dict[str, InputError] = {}

    def __enter__(self) -> ErrorCollector:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, InputError):
            self._add(error)
        elif error is not None:
            return
        if errors := list(self._found.values()):
            raise (errors[0] if len(errors) == 1 else SeveralErrors(errors)) from None

    @contextmanager
    def catching(self, place: str = "") -> Iterator[None]:
        """An error ends only this block. Its message gets the `place` in front."""
        try:
            yield
        except InputError as error:
            self._add(error, place)

    def _add(self, error: InputError, place: str = "") -> None:
        errors = error.errors if isinstance(error, SeveralErrors) else [error]
        for each in errors:
            self._found.setdefault(str(each), InputError(f"{place}: {each}") if place else each)


def for_each(check: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """The results of `check`, or one error for all the items that fail it."""
    results = []
    with ErrorCollector() as errors:
        for item in items:
            with errors.catching():
                results.append(check(item))
    return results
