"""What the result types share."""

from __future__ import annotations

import html
import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import pandas as pd

from bknn_opt._engine.plausibility import Check
from bknn_opt._engine.records import Run
from bknn_opt.errors import BknnWarning

_Record = TypeVar("_Record")


class Result(ABC):
    """Prints as its summary, and shows its main table too in a notebook."""

    @abstractmethod
    def summary(self) -> str:
        """A few lines on what was done."""

    @abstractmethod
    def _main_table(self) -> pd.DataFrame: ...

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        text = f'<pre style="white-space: pre-wrap">{html.escape(self.summary())}</pre>'
        return text + self._main_table().to_html(index=False, max_rows=20, border=0)


@dataclass(frozen=True, eq=False, repr=False)
class View(Result, Generic[_Record]):
    """A result whose tables are built, on first use, from one of the engine's records."""

    _record: _Record


def summary_text(lines: Iterable[str], seed: object, issued: Iterable[BknnWarning]) -> str:
    return "\n".join([*lines, f"Seed: {seed}", *(f"Warning: {each}" for each in issued)])


def warn(issued: Iterable[BknnWarning]) -> None:
    """Give each warning at the line of the user's code that led to it."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bknn_opt"):
        frame = frame.f_back
        level += 1
    for warning in issued:
        warnings.warn(warning, stacklevel=level)


def checks_of(result: Any) -> list[tuple[Run, Check]]:
    """The checks behind an imputation or a completion, each with its run."""
    return result._checks  # noqa: SLF001


def record_of(result: View[_Record]) -> _Record:
    """The engine's record behind a result, for reports, studies and the command."""
    return result._record  # noqa: SLF001
