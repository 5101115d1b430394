"""How a donor's value becomes the recipient's: copied, scaled to a size, or shared out of a total.

Rules, the ledger and the estimator ask a `ValueMaker`, and know none of these cases.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from bknn_opt._faults import ErrorCollector
from bknn_opt._relations.system import Limits
from bknn_opt._selection.sampling import Targets
from bknn_opt._step import Step
from bknn_opt._table.columns import Columns, Variable, as_days, as_numbers
from bknn_opt._table.ledger import Entry, filled
from bknn_opt._table.precision import Precision
from bknn_opt.errors import InputError

_SLACK = 1e-9  # of a total, by which floating point may miss it


@dataclass(frozen=True, kw_only=True)
class ValueMaker:
    """This one copies. Its subclasses compute: the recipient's `factor` times the donor's `rate`.

    Targets go by their number t, and rows by their place in the table.
    """

    table: Columns  # with the deduced cells filled
    targets: tuple[Hashable, ...]
    lacks: np.ndarray  # (N, targets) the cells that need a donor
    source: Hashable | None = None  # the column that values are computed from
    deduced: tuple[Entry, ...] = ()  # cells that follow from their own row
    notes: tuple[str, ...] = ()  # how doubtful rows were read
    limits: Limits | None = None  # (N,) of a single target; a value beyond one is moved to it

    how: ClassVar[str] = "copied"  # for the ledger
    copies: ClassVar[bool] = True
    depends_on_pattern: ClassVar[bool] = False  # that is, on which other targets are missing

    @classmethod
    def read(
        cls,
        table: Columns,
        targets: tuple[Hashable, ...],
        source: Hashable | None,
        asked: np.ndarray,
        lacks: np.ndarray,
    ) -> ValueMaker:
        """Check the table. `asked` and `lacks` are (N, targets)."""
        return cls(table=table, targets=targets, lacks=lacks)

    @cached_property
    def numeric(self) -> dict[Hashable, np.ndarray]:
        """The targets that hold numbers, with NaN where they are missing."""
        found = {name: as_numbers(self.table.get(name, "target")) for name in self.targets}
        return {name: values for name, values in found.items() if values is not None}

    @cached_property
    def basis(self) -> np.ndarray:
        """(N,) above zero. The targets are predicted as ratios to it."""
        return np.ones(len(self.lacks))

    @property
    def factor(self) -> np.ndarray:
        """(N,) multiplies the rate that a recipient gets."""
        return self.basis

    def rate(self, t: int, needs: np.ndarray, donors: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(donors, levels) for recipients that lack the targets `needs`. y is target t, encoded."""
        return y[donors]

    def can_give(self, rows: Any, needs: Any) -> Any:
        """Whether the `rows`, if they have the targets `needs`, have a rate to give."""
        return True

    def numbers(self, t: int, recipients: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """What the recipients get of a numeric target. They broadcast with their donors."""
        offered = self.offered(t, recipients, donors)
        if self.limits is None:
            return offered
        low, high = (each[recipients] for each in self.limits)
        within = offered.clip(low, high)
        # A column of single precision holds a limit such as 0.1 as a slightly different number.
        return np.where(np.isclose(within, offered, self._noise, 0), offered, within)

    def offered(self, t: int, recipients: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """`numbers` before any is moved to a limit."""
        return self._as_rules_read[self.targets[t]][donors]

    @cached_property
    def _as_rules_read(self) -> dict[Hashable, np.ndarray]:
        """The targets as numbers. One that has limits counts even if it is a date, in days."""
        if self.limits is None or self.numeric:
            return self.numeric
        series = self.table.get(self.targets[0], "target")
        days = as_days(series)
        return {self.targets[0]: series.astype(float).to_numpy() if days is None else days}

    @cached_property
    def _noise(self) -> float:
        return 2 * Precision.of(self._as_rules_read[self.targets[0]]).noise

    def adjusted(self, entry: Entry) -> list[Entry]:
        """An `entry`, with the values that are moved to a limit in an entry of their own."""
        if self.limits is None:
            return [entry]
        values = self.numbers(0, entry.rows, entry.donors)
        moved = values != self.offered(0, entry.rows, entry.donors)
        if not moved.any():
            return [entry]
        kept = None if entry.values is None else entry.values[~moved]
        return [
            replace(entry, rows=entry.rows[~moved], donors=entry.donors[~moved], values=kept),
            Entry(entry.column, entry.rows[moved], entry.donors[moved], values[moved], "adjusted"),
        ]

    def entry(self, t: int, recipients: np.ndarray, donors: np.ndarray) -> Entry:
        values = None if self.copies else self.numbers(t, recipients, donors)
        return Entry(self.targets[t], recipients, donors, values, self.how)

    def in_rules(self, t: int) -> Callable[..., np.ndarray] | None:
        """What a rule reads for the target: a function of both rows, or None for the donor's."""
        return None if self.copies else partial(self.offered, t)

    def balancing_weights(self, d: np.ndarray) -> np.ndarray:
        return d

    def for_balance(self, variable: Variable) -> Variable:
        """An auxiliary in the form that keeps its total under `balancing_weights`."""
        return variable

    def for_prediction(self) -> Columns:
        """The table with the targets in the form that is predicted."""
        return self.table

    def imputed(self, target: Hashable, recipients: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """`numbers` by the target's name, with 0 for a recipient that has this target."""
        t = self.targets.index(target)
        return np.where(self.lacks[recipients, t], self.numbers(t, recipients, donors), 0.0)

    def tracked(
        self, rows: np.ndarray, recipients: np.ndarray, lists: np.ndarray, d: np.ndarray
    ) -> Targets:
        """The numeric targets for a draw in the class of these `rows`, from neighbour `lists`."""
        y = np.zeros((len(rows), len(self.numeric)))
        for number, values in enumerate(self.numeric.values()):
            y[:, number] = values[rows]
        y[np.isnan(y)] = 0.0
        lacks = self.lacks[recipients].take([self.targets.index(n) for n in self.numeric], axis=1)
        return Targets(y, d[recipients, None] * lacks, lists)


@dataclass(frozen=True, kw_only=True)
class Computed(ValueMaker):
    """The base of those that do not copy."""

    y: np.ndarray  # (N, targets), 0 where missing
    decimals: list[int | None]  # of each target, which its computed values are rounded to

    copies = False

    def for_prediction(self) -> Columns:
        data = self.table.data.copy(deep=False)
        for t, name in enumerate(self.targets):
            data[name] = self._ratio(np.where(self.lacks[:, t], np.nan, self.y[:, t]))
        return self.table.over(data)

    def _ratio(self, values: np.ndarray) -> np.ndarray:
        return values / self.basis

    def tracked(
        self, rows: np.ndarray, recipients: np.ndarray, lists: np.ndarray, d: np.ndarray
    ) -> Targets:
        """Each pair of a recipient and a donor has values of its own."""
        by_cell = [self.imputed(name, recipients[:, None], rows[lists]) for name in self.numeric]
        y = np.column_stack([each.ravel() for each in by_cell])
        at = np.arange(lists.size, dtype=lists.dtype).reshape(lists.shape)
        return Targets(y, d[recipients, None] * self.lacks[recipients], at)


@dataclass(frozen=True, kw_only=True)
class Scaled(Computed):
    """The donor's ratio to its size, times the recipient's size."""

    size: np.ndarray  # (N,) NaN unless it is above zero

    how = "scaled"

    @classmethod
    def read(
        cls,
        table: Columns,
        targets: tuple[Hashable, ...],
        source: Hashable | None,
        asked: np.ndarray,
        lacks: np.ndarray,
    ) -> Scaled:
        y, decimals = _amounts(table, targets, "a target of scale_by")
        size = _amounts(table, [source], "scale_by")[0][:, 0]
        unusable = table.scope & ~(size > 0)
        problem = "is missing, zero or negative"
        advice = "A recipient needs a size above zero. Impute it first, or exclude these rows."
        table.refuse(source, lacks.any(axis=1) & unusable, problem, advice)
        notes = []
        if unusable.any():
            notes.append(f"{source!r} {problem} in {table.rows(unusable)}, which cannot donate.")
        return cls(
            table=table,
            targets=targets,
            lacks=lacks,
            source=source,
            notes=tuple(notes),
            y=np.nan_to_num(y),
            decimals=decimals,
            size=np.where(size > 0, size, np.nan),
        )

    @cached_property
    def basis(self) -> np.ndarray:
        return np.nan_to_num(self.size, nan=1.0)

    def rate(self, t: int, needs: np.ndarray, donors: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (self.y[donors, t] / self.basis[donors])[:, None]

    def can_give(self, rows: Any, needs: Any) -> np.ndarray:
        return self.size[rows] > 0

    def offered(self, t: int, recipients: np.ndarray, donors: np.ndarray) -> np.ndarray:
        values = self.y[donors, t] * self.basis[recipients] / self.basis[donors]
        decimals = self.decimals[t]
        return values if decimals is None else values.round(decimals) + 0.0  # never -0.0

    def balancing_weights(self, d: np.ndarray) -> np.ndarray:
        return d * self.basis

    def for_balance(self, variable: Variable) -> Variable:
        """With the weights d·s, the ratio x/s has the total of x. A level keeps its total of s."""
        if variable.levels is not None:
            return variable
        return replace(variable, values=self._ratio(variable.values))

    def _ratio(self, values: np.ndarray) -> np.ndarray:
        """A row without a size gets the median ratio, so that it distorts no scale."""
        ratios = values / self.size
        known = ~np.isnan(ratios)
        typical = np.median(ratios[known]) if known.any() else 0.0
        return np.where(known | np.isnan(values), ratios, typical)


@dataclass(frozen=True, kw_only=True)
class Prorated(Computed):
    """What the observed parts leave of a total, in the proportions of the donor's parts."""

    total: np.ndarray  # (N,)
    rest: np.ndarray  # (N,) the total less the observed parts

    how = "prorated"
    depends_on_pattern = True

    @classmethod
    def read(
        cls,
        table: Columns,
        targets: tuple[Hashable, ...],
        source: Hashable | None,
        asked: np.ndarray,
        lacks: np.ndarray,
    ) -> Prorated:
        """A skipped part counts as zero."""
        values, each_decimals = _amounts(table, [*targets, source], "parts_of")
        decimals = None if None in each_decimals else max(each or 0 for each in each_decimals)
        y = np.nan_to_num(values[:, :-1])
        total = values[:, -1]
        rest = total - y.sum(axis=1)
        if decimals is None:
            rest[np.abs(rest) <= _SLACK * np.abs(total)] = 0
        else:
            rest = rest.round(decimals) + 0.0  # never -0.0
        receives = lacks.any(axis=1)
        _check_parts(table, targets, source, y, np.where(receives, rest, 0), decimals)

        # The last missing part needs no donor, and nor do parts for which nothing is left.
        follows = lacks & ((lacks.sum(axis=1) == 1) | (rest == 0))[:, None]
        deduced = []
        for t, part in enumerate(targets):
            rows = np.flatnonzero(follows[:, t])
            example = np.argmax(asked[:, t] & ~lacks[:, t])
            deduced.append(Entry(part, rows, np.full(len(rows), example), rest[rows], "deduced"))
        y = np.where(follows, rest[:, None], y)
        lacks = lacks & ~follows

        notes = []
        complete = asked.any(axis=1) & ~receives
        if (off := complete & (np.abs(rest) > 0)).any():
            notes.append(
                f"The parts do not add up to {source!r} in {table.rows(off)}, which stay as they "
                "are."
            )
        if lacks.any() and (zero := complete & ~y.any(axis=1)).any():
            notes.append(
                f"All parts are zero in {table.rows(zero)}, which have no proportions to donate."
            )
        return cls(
            table=table.over(filled(table.data, deduced)),
            targets=targets,
            lacks=lacks,
            source=source,
            deduced=tuple(deduced),
            notes=tuple(notes),
            y=y,
            decimals=[decimals] * len(targets),
            total=total,
            rest=np.nan_to_num(rest),
        )

    @cached_property
    def basis(self) -> np.ndarray:
        return np.where(self.total > 0, self.total, 1.0)

    @property
    def factor(self) -> np.ndarray:
        return self.rest

    def rate(self, t: int, needs: np.ndarray, donors: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _shares(self.y[donors] * needs)[:, t, None]

    def can_give(self, rows: Any, needs: Any) -> np.ndarray:
        return self.y[rows][:, needs].any(axis=1)

    def offered(self, t: int, recipients: np.ndarray, donors: np.ndarray) -> np.ndarray:
        """The largest remainders get what rounding down leaves, so the parts add up."""
        shares = _shares(self.y[donors] * self.lacks[recipients])
        if (decimals := self.decimals[t]) is None:
            return shares[..., t] * self.rest[recipients]
        units = np.rint(self.rest[recipients] * 10**decimals)[..., None]
        whole, remainder = np.divmod(shares * units, 1)
        rank = np.argsort(np.argsort(np.where(shares > 0, -remainder, 1), kind="stable"))
        whole += rank < units - whole.sum(axis=-1, keepdims=True)
        return whole[..., t] / 10**decimals


# Each way of computing values, by the option that names its source column.
_BY_OPTION: dict[str, type[ValueMaker]] = {"scale_by": Scaled, "parts_of": Prorated}


def value_options(step: Step) -> dict[str, Any]:
    """The step's options that say how values are made."""
    return {option: getattr(step, option) for option in _BY_OPTION}


def source_of(step: Step) -> Hashable | None:
    """The column that the step's values are computed from, if they are not copied."""
    return next((name for name in value_options(step).values() if name is not None), None)


def value_maker(table: Columns, step: Step, asked: np.ndarray, lacks: np.ndarray) -> ValueMaker:
    given = (option for option, name in value_options(step).items() if name is not None)
    kind = _BY_OPTION.get(next(given, ""), ValueMaker)
    return kind.read(table, step.target, source_of(step), asked, lacks)


def _shares(parts: np.ndarray) -> np.ndarray:
    total = parts.sum(axis=-1, keepdims=True)
    return parts / np.where(total > 0, total, 1)


def _check_parts(
    table: Columns,
    parts: Sequence[Hashable],
    total: Hashable,
    y: np.ndarray,
    rest: np.ndarray,
    decimals: int | None,
) -> None:
    """`rest` (N,) is what each recipient has left to share out."""
    with ErrorCollector() as errors:
        for t, part in enumerate(parts):
            with errors.catching():
                advice = "Parts are shared out in proportion, so none may be."
                table.refuse(part, y[:, t] < 0, "is negative", advice)
            with errors.catching():
                if decimals != 0 and table.get(part, "target").dtype.kind in "iu":
                    raise InputError(
                        f"{part!r} is stored as whole numbers, but {total!r} or another part has "
                        "decimals, so they could not add up. Convert it to floats."
                    )
        with errors.catching():
            table.refuse(total, np.isnan(rest), "is missing", "Impute it before its parts.")
        advice = "Nothing is left for the missing parts. Correct these rows, or exclude them."
        table.refuse(total, rest < 0, "is below the sum of its observed parts", advice)


def _amounts(
    table: Columns, names: Sequence[Hashable], role: str
) -> tuple[np.ndarray, list[int | None]]:
    """The columns side by side, NaN out of scope, and the decimals that each has."""
    columns = []
    decimals = []
    for name in names:
        series = table.get(name, role)
        if (values := table.finite(name, role)) is None or series.dtype.kind == "b":
            raise InputError(f"{name!r} must hold amounts, as {role}, but holds {series.dtype}.")
        precision = Precision.of(values[table.scope])
        decimals.append(precision.decimals)
        rounded = precision.rounded(values)
        columns.append(np.where(table.scope, rounded, np.nan))
    return np.column_stack(columns), decimals
