"""Tables for the page: words for the results' column names and codes, and rounded figures."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._wording import gap_size, label_text, number, percent, rounded

ROWS = 50  # of a table on the page
_NOISE = 1e-9  # what floating point leaves of a zero
_SMALL_GAP = 1e-4


class Cell(NamedTuple):
    text: str
    link: str = ""  # the anchor on the page that it leads to
    anchor: str = ""  # its own
    style: str = ""  # "imputed" or "alert"


class Table(NamedTuple):
    heading: str
    columns: list[str]
    rows: list[list[Cell]]
    note: str = ""
    more: int = 0  # rows that are not shown


def value_text(value: Any, year: bool = False) -> str:
    """A cell of the user's data. Whole numbers stay exact, as they may be codes."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    is_number = isinstance(value, int | float | np.integer | np.floating)
    if not is_number or isinstance(value, bool) or year:
        return label_text(value)
    return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e15 else rounded(float(value), 4)


def are_years(values: pd.Series) -> bool:
    """Whether a column looks like years, which take no thousands separator."""
    if values.dtype.kind not in "iuf":
        return False
    some = values.iloc[:1000].dropna().to_numpy(float)
    return len(some) > 0 and bool(((some >= 1800) & (some <= 2200) & (some.round() == some)).all())


def gap_text(gap: float) -> str:
    """As in a sentence, but without a long run of zeros."""
    text = gap_size(gap)
    return f"under {_SMALL_GAP}" if text != "0" and gap < _SMALL_GAP else text


def _figure(value: float) -> str:
    return rounded(value) if abs(value) > _NOISE else "0"


def _total(value: float) -> str:
    return number(value) if abs(value) >= 1 else _figure(value)


def _count(value: float) -> str:
    return f"{value:,.0f}"


def _yes_or_no(value: Any) -> str:
    return "yes" if value else "no"


_CODES = {
    "no_donor": "some have no donor",
    "cap_too_low": "the cap is too low",
    "no_k_works": "no k can work",
    "needs_more_than_max_k": "k must exceed max_k",
    "needs_larger_k": "k must be larger",
    "complete": "nothing missing",
    "knn": "not balanced",
    "work_limit": "stopped at the work limit",
    "solver_failure": "the solver failed",
    "association": "rank correlation, and the donors'",
    "distance": "distance to the donors, and to the nearest",
    "donor_share": "busiest donor's share, and an even one",
    "weights": "bias from the weights, in standard errors",
    "strain": "other recipients' mean, and their nearest donors'",
    "influence": "imputed total, and without the outlying donors",
}


def _code(value: str) -> str:
    return _CODES.get(value, value)


# For each column of the results' tables, its heading and how its cells are written.
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "rows": ("Rows", _count),
    "recipients": ("Recipients", _count),
    "donors": ("Donors", _count),
    "missing": ("Missing", _count),
    "imputed": ("Imputed", _count),
    "deduced": ("Of which deduced", _count),
    "adjusted": ("Of which adjusted", _count),
    "support": ("Rows that meet it", _count),
    "exception_rows": ("Exceptions", str),
    "broken_rows": ("Broken once completed", str),
    "others": ("Other recipients", _count),
    "k": ("k", _count),
    "minimal_k": ("Smallest k", _count),
    "iterations": ("Iterations", _count),
    "changed": ("Donors changed", _count),
    "landed": ("Recipients rounded", _count),
    "dropped": ("Variables given up", _count),
    "conflict": ("Conflict", _count),
    "verdict": ("Verdict", _code),
    "status": ("Balance", _code),
    "outcome": ("Tolerance", _code),
    "check": ("Check", _code),
    "seed_dependent": ("Depends on the seed", _yes_or_no),
    "boundary": ("Some donors ruled out", _yes_or_no),
    "reachable": ("Within reach alone", _yes_or_no),
    "proved": ("Proved best", _yes_or_no),
    "passed": ("Passed", _yes_or_no),
    "before_repair": ("Before any repair", _yes_or_no),
    "guessed": ("A guess", _yes_or_no),
    "std_gap": ("Standardised gap", gap_text),
    "gap_before": ("Gap before repair", gap_text),
    "gap_after": ("Gap of the draw", gap_text),
    "wanted": ("Recipients' total", _total),
    "expected": ("Expected total", _total),
    "achieved": ("Donors' total", _total),
    "nearest": ("From their nearest donors", _total),
    "low": ("Lowest within reach", _total),
    "high": ("Highest within reach", _total),
    "gap": ("Difference", _figure),
    "rounding_bound": ("Most that rounding can add", _figure),
    "effective_donors": ("Effective donors", _figure),
    "contribution": ("Term in the proof", _figure),
    "value": ("Figure", _figure),
    "reference": ("Against", _figure),
    "paper": ("The paper's formula", _figure),
    "flight": ("From the choice of donors", _figure),
    "landing": ("From rounding", _figure),
    "total": ("In all", _figure),
    "share": ("Share", percent),
    "shift": ("Shift", lambda value: percent(value, "+")),
    "coefficient": ("Coefficient", lambda value: np.format_float_positional(value, trim="-")),
    "applies": ("Applies where", str),
    "subject": ("About", label_text),
}


def table_of(heading: str, frame: pd.DataFrame, note: str = "", most: int = ROWS) -> Table:
    """Columns with nothing in them are left out. A cell that is a `Cell` already stays as it is."""
    frame = frame.dropna(axis=1, how="all")
    kinds = [_COLUMNS.get(name, (name[0].upper() + name[1:], label_text)) for name in frame]
    rows = [
        [_cell(value, write) for value, (_, write) in zip(row, kinds, strict=True)]
        for row in frame.head(most).itertuples(index=False)
    ]
    return Table(heading, [words for words, _ in kinds], rows, note, max(len(frame) - most, 0))


def filled_tables(tables: Sequence[Table]) -> list[Table]:
    return [each for each in tables if each.rows]


def _cell(value: Any, write: Callable[[Any], str]) -> Cell:
    if isinstance(value, Cell):
        return value
    return Cell("" if not isinstance(value, tuple) and pd.isna(value) else write(value))
