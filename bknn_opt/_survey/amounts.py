"""Values that are computed from the donor's: a ratio to a size, or the parts of a total.

Each is the recipient's `factor` times the donor's `rate`, rounded to the column's precision.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from bknn_opt._faults import ErrorCollector
from bknn_opt._step import Step
from bknn_opt._table.columns import Columns, Variable
from bknn_opt._table.ledger import Entry
from bknn_opt.errors import InputError

_MOST_DECIMALS = 6  # a column with more is not rounded
_SLACK = 1e-9  # of a total, by which floating point may miss it


@dataclass(frozen=True)
class Amounts(ABC):
    y: np.ndarray  # (N, targets), 0 in the gaps
    lacks: np.ndarray  # (N, targets) the cells that need a donor
    basis: np.ndarray  # (N,) above zero; predictions are of the targets over this
    factor: np.ndarray  # (N,)
    decimals: list[int | None]
    notes: list[str]
    how: ClassVar[str]

    @abstractmethod
    def can_give(self, rows: Any, needs: Any) -> np.ndarray: ...

    @abstractmethod
    def rate(self, t: int, needs: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """For target number t, and recipients that lack the targets `needs`."""

    @abstractmethod
    def written(self, t: int, own: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """What the rows `own` get from the `donors`; the two broadcast."""


@dataclass(frozen=True)
class Scaled(Amounts):
    sized: np.ndarray  # (N,) has a size above zero
    how = "scaled"

    def can_give(self, rows: Any, needs: Any) -> np.ndarray:
        return self.sized[rows]

    def rate(self, t: int, needs: np.ndarray, donors: np.ndarray) -> np.ndarray:
        return self.y[donors, t] / self.basis[donors]

    def written(self, t: int, own: np.ndarray, donors: np.ndarray) -> np.ndarray:
        values, decimals = (
            self.y[donors, t] * self.factor[own] / self.basis[donors],
            self.decimals[t],
        )
        return values if decimals is None else values.round(decimals) + 0.0

    def ratio(self, variable: Variable) -> Variable:
        """With the weights d·s, the ratio x/s has the total of x. A level keeps its total of s."""
        if variable.levels is not None:
            return variable
        values = variable.values / self.basis
        known = values[self.sized & ~np.isnan(values)]
        typical = np.median(known) if len(known) else 0.0
        return replace(variable, values=np.where(self.sized | np.isnan(values), values, typical))


class Parts(Amounts):
    how = "prorated"

    def can_give(self, rows: Any, needs: Any) -> np.ndarray:
        return self.y[rows][:, needs].any(axis=1)

    def rate(self, t: int, needs: np.ndarray, donors: np.ndarray) -> np.ndarray:
        return _shares(self.y[donors] * needs)[..., t]

    def written(self, t: int, own: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """The largest remainders get what rounding down leaves, so the parts add up."""
        own, shares = np.asarray(own), _shares(self.y[donors] * self.lacks[own])
        if (decimals := self.decimals[t]) is None:
            return shares[..., t] * self.factor[own]
        ticks = np.rint(self.factor[own] * 10**decimals)[..., None]
        whole, rest = np.divmod(shares * ticks, 1)
        rank = np.argsort(np.argsort(np.where(shares > 0, -rest, 1), kind="stable"))
        whole += rank < ticks - whole.sum(axis=-1, keepdims=True)
        return whole[..., t] / 10**decimals


def _shares(parts: np.ndarray) -> np.ndarray:
    total = parts.sum(axis=-1, keepdims=True)
    return parts / np.where(total > 0, total, 1)


def scaled(columns: Columns, step: Step, lacks: np.ndarray) -> Scaled:
    name, (y, decimals) = step.scale_by, _numbers(columns, step.target, "a target of scale_by")
    size = _numbers(columns, [name], "scale_by")[0][:, 0]
    sized, receives = (size > 0) & columns.scope, lacks.any(axis=1)
    advice = "A recipient needs a size above zero. Impute it first, or exclude these rows."
    columns.refuse(name, receives & ~sized, "is missing, zero or negative", advice)
    notes = []
    if (idle := columns.scope & ~sized).any():
        notes.append(
            f"{name!r} is missing, zero or negative in {columns.rows(idle)}, which cannot donate."
        )
    size = np.where(sized, size, 1.0)
    return Scaled(np.nan_to_num(y), lacks, size, size, decimals, notes, sized)


def parts(
    columns: Columns, step: Step, asked: np.ndarray, lacks: np.ndarray
) -> tuple[Parts, list[Entry]]:
    """The parts, and the cells that follow from the total alone. A skipped part counts as zero."""
    name, (values, found) = (
        step.parts_of,
        _numbers(columns, [*step.target, step.parts_of], "parts_of"),
    )
    y, total, receives = np.nan_to_num(values[:, :-1]), values[:, -1], lacks.any(axis=1)
    decimals = None if None in found else max(each or 0 for each in found)
    rest = total - y.sum(axis=1)
    rest = np.where(np.abs(rest) <= _SLACK * np.abs(total) * (decimals is None), 0, rest)
    rest = rest if decimals is None else rest.round(decimals) + 0.0
    with ErrorCollector() as errors:
        for t, part in enumerate(step.target):
            with errors.catching():
                advice = "Parts are shared out in proportion, so none may be."
                columns.refuse(part, y[:, t] < 0, "is negative", advice)
            with errors.catching():
                if decimals != 0 and columns.get(part, "target").dtype.kind in "iu":
                    raise InputError(
                        f"{part!r} is stored as whole numbers, but {name!r} or another part has "
                        "decimals, so they could not add up. Convert it to floats."
                    )
        with errors.catching():
            advice = "Impute it before its parts."
            columns.refuse(name, receives & np.isnan(total), "is missing", advice)
        advice = "Nothing is left for the missing parts. Correct these rows, or exclude them."
        columns.refuse(
            name, receives & (rest < 0), "is below the sum of its observed parts", advice
        )

    deduced, whole = (
        lacks & ((lacks.sum(axis=1) == 1) | (rest == 0))[:, None],
        asked.any(axis=1) & ~receives,
    )
    entries = []
    for t, part in enumerate(step.target):
        rows, example = np.flatnonzero(deduced[:, t]), np.argmax(asked[:, t] & ~lacks[:, t])
        entries.append(Entry(part, rows, np.full(len(rows), example), rest[rows], "deduced"))
    y, lacks, notes = np.where(deduced, rest[:, None], y), lacks & ~deduced, []
    if (off := whole & (np.abs(rest) > 0)).any():
        notes.append(
            f"The parts do not add up to {name!r} in {columns.rows(off)}, which stay as they are."
        )
    if lacks.any() and (zero := np.logical_and(whole, ~y.any(axis=1))).any():
        notes.append(
            f"All parts are zero in {columns.rows(zero)}, which have no proportions to donate."
        )
    basis = np.where(total > 0, total, 1.0)
    return Parts(y, lacks, basis, np.nan_to_num(rest), [decimals] * len(entries), notes), entries


def _numbers(
    columns: Columns, names: Sequence[Hashable], role: str
) -> tuple[np.ndarray, list[int | None]]:
    """The columns side by side, and the decimals that each has."""
    found, decimals = [], []
    for name in names:
        series = columns.get(name, role)
        if (values := columns.finite(name, role)) is None or series.dtype.kind == "b":
            raise InputError(f"{name!r} must hold amounts, as {role}, but holds {series.dtype}.")
        # Single precision stores 1.1 as 1.10000002.
        slack = 1e-7 if str(series.dtype).lower().startswith(("float32", "float[")) else 1e-15
        seen = values[columns.scope & ~np.isnan(values)]
        fits = (n for n in range(_MOST_DECIMALS + 1) if np.allclose(seen.round(n), seen, slack, 0))
        decimals.append(places := next(fits, None))
        found.append(
            np.where(columns.scope, values if places is None else values.round(places), np.nan)
        )
    return np.column_stack(found), decimals
