"""What the relations between columns do to one step.

A missing cell that follows from the rest of its row is deduced. Any other is drawn from donors
within the limits that keep the row's remaining cells possible (Pannekoek, Shlomo and de Waal, 2013,
Annals of Applied Statistics 7).

Guesses and limits only steer the choice of donors. A recipient that this strands, as it may under a
cap or beside a rule on donors, is let off them. It may then also take from the *reserve*: the
respondents who break a guess, or whose own value would have been deduced.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._relations.coverage import Cells, Coverage
from bknn_opt._relations.deduction import Deduction
from bknn_opt._relations.relation import Relation
from bknn_opt._relations.system import Limits, System, key_of
from bknn_opt._rules.terms import ROW, Key, Term, joined
from bknn_opt._step import Step
from bknn_opt._survey.follow_ups import FilterEdit
from bknn_opt._survey.like_recipients import hidden_cells, settled_respondents
from bknn_opt._survey.units import Units
from bknn_opt._table.columns import Columns
from bknn_opt._table.ledger import Entry
from bknn_opt._table.storing import range_of_type

_IN_RESERVE: Key = (None, "in reserve")
_STRANDED: Key = (None, "stranded")


class Ahead(NamedTuple):
    """What a value must meet, for the missing waves after it to have possible values too."""

    limits: Limits | None  # (N,) of an amount
    term: Term | None  # on the rows of the recipient and the donor
    edits: tuple[FilterEdit, ...] = ()  # if a later answer proves that the next wave was asked


@dataclass(frozen=True)
class StepRules:
    """What a chain knows of a step's relations, beyond the step's own rules."""

    declared: tuple[str, ...] = ()  # rules of other steps, on columns tied to its targets
    guessed: tuple[str, ...] = ()
    coverage: Coverage = field(default_factory=Coverage)
    breaks_rule: Cells = field(default_factory=dict)  # observed values that break a declared rule
    breaks_guess: Cells = field(default_factory=dict)  # and those that break a guess
    imputed: Cells = field(default_factory=dict)  # by any step so far
    pending: Cells = field(default_factory=dict)  # to be filled anew by later steps, in their order
    stranded: frozenset[int] = frozenset()  # rows that are let off the preferred terms
    ahead: Ahead | None = None  # if rules tie the target's waves together

    def for_units(self, units: Units) -> StepRules:
        """A unit's cell is still to be filled only if none of its members has the value."""
        members = units.leader >= 0
        pending = {
            name: ~units.at_leaders((members & ~cells)[:, None])[:, 0] & cells
            for name, cells in self.pending.items()
        }
        return replace(self, pending=pending)


@dataclass(frozen=True, eq=False)
class Related:
    step: Step
    chain: StepRules | None
    system: System  # of all rows. In the recipients', it waives what they cannot meet.
    lacks: np.ndarray  # (N, targets) the cells that still need a donor
    never_gives: np.ndarray  # (N, targets) has a value that is deduced, or breaks a declared rule
    reserve: np.ndarray  # (N, targets) has one that is given only to a stranded recipient
    entries: tuple[Entry, ...]  # of the deduced cells
    deductions: tuple[Deduction, ...]
    limits: Mapping[int, Limits]  # (N,) by the number of their target
    hidden: Cells  # of predictors, from the prediction

    @property
    def adjusts(self) -> bool:
        """Whether a value is moved to its limit if no donor lies within."""
        return self.chain is not None and len(self.step.target) == 1

    @property
    def stranded(self) -> frozenset[int]:
        return self.chain.stranded if self.chain else frozenset()

    @property
    def held_back(self) -> np.ndarray:
        """(N, targets) the values that no recipient may take."""
        return self.never_gives if self.stranded else self.never_gives | self.reserve

    def may_let_off(self, rows: frozenset[int]) -> bool:
        """Whether it could help these rows, and has not been tried."""
        return bool(self.preferred or self.reserve.any()) and rows.isdisjoint(self.stranded)

    def required(self, rule: str) -> Term | None:
        """What a donor must meet of one of the step's rules. None if it has no relations."""
        places = [r for r, each in enumerate(self.system.relations) if each.rule == rule]
        if not places:
            return None
        terms = [self._term(r) for r in places if not self._may_give_way(self.system.relations[r])]
        return joined("and", terms) if terms else Term("constant", value=1)

    @property
    def preferred(self) -> tuple[tuple[Term, ...], ...]:
        """What a donor should meet too, with the most important group of terms first."""
        conditions = tuple(
            self._term(r)
            for r, each in enumerate(self.system.relations)
            if self._names_a_target(each)
            and (each.guessed or self._may_give_way(each))
            and not (self.adjusts and each.only_bounds(key_of(self.step.target[0])))
        )
        groups = [conditions, tuple(self._within_limits()), tuple(self._look_ahead())]
        if self.chain and self.chain.ahead and self.chain.ahead.term:
            groups.insert(0, (self.chain.ahead.term,))
        if self.stranded:
            let_off = Term("own", value=_STRANDED)
            groups.insert(0, (Term("not", (Term("donor", value=_IN_RESERVE),)),))
            groups = [tuple(Term("or", (let_off, term)) for term in group) for group in groups]
        return tuple(filter(None, groups))

    @property
    def on_targets(self) -> list[Term]:
        """Every relation that names a target."""
        return [each.term for each in self.system.relations if self._names_a_target(each)]

    def beyond_inequalities(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether each of these values of the target breaks the declared inequalities alone."""
        system = self.system.at(rows)
        kept = np.array([not each.guessed and not each.equation for each in system.relations])
        low, high = system.only(kept).limits(key_of(self.step.target[0]))
        return (values < low) | (values > high)

    @cached_property
    def columns(self) -> dict[Key, np.ndarray]:
        """The arrays that the `required` and `preferred` terms refer to."""
        columns = {**self.system.values, ROW: np.arange(len(self.lacks))}
        columns[_IN_RESERVE] = np.where(self.reserve.any(axis=1), 1.0, 0.0)
        columns[_STRANDED] = np.isin(columns[ROW], list(self.stranded)) * 1.0
        for r in self._waived:
            columns[None, f"waives {r}"] = ~self.system.binds[r] * 1.0
        for t, limits in self.limits.items():
            noise = self.system.precision[key_of(self.step.target[t])].noise
            for end, limit, sign in zip(Limits._fields, limits, (-1, 1), strict=True):
                limit = np.where(np.isfinite(limit), limit, np.nan)
                columns[None, f"{end} {t}"] = limit + sign * noise * np.abs(limit)
        return columns

    @cached_property
    def _waived(self) -> list[int]:
        """The relations that some recipient cannot meet. Only a chain lets them go, and says so."""
        if self.chain is None:
            return []
        return np.flatnonzero(~self.system.binds[:, self.lacks.any(axis=1)].all(axis=1)).tolist()

    def _term(self, r: int) -> Term:
        term = self.system.relations[r].term
        if r not in self._waived:
            return term
        waives = Term("own", value=(None, f"waives {r}"))
        return joined("and", (Term("or", (waives, part)) for part in term.joined_by("and")))

    def _names_a_target(self, relation: Relation) -> bool:
        return not relation.term.columns.isdisjoint(self.step.target)

    def _may_give_way(self, relation: Relation) -> bool:
        """Whether a recipient is served even if no donor's value meets the relation."""
        if not self.adjusts:
            return False
        if relation.equation:
            return True
        has_fallback = self.step.on_infeasible != "raise"
        return has_fallback and relation.only_bounds(key_of(self.step.target[0]))

    def _within_limits(self) -> Iterator[Term]:
        for t, limits in self.limits.items():
            value = Term("own", value=key_of(self.step.target[t]))
            if np.isfinite(limits.low).any():
                yield Term("<=", (Term("own", value=(None, f"low {t}")), value))
            if np.isfinite(limits.high).any():
                yield Term("<=", (value, Term("own", value=(None, f"high {t}"))))

    def _look_ahead(self) -> Iterator[Term]:
        """Limits cannot tell what a formula, or a condition on a deduced cell, will allow."""
        key = key_of(self.step.target[0])
        system = self.system
        if not self.adjusts or not any(key in each.amounts for _, each in system.equations):
            return
        deduced = {k[0] for _, each in system.equations for k in each.amounts} - {key[0]}
        conditions = [each.unless if each.keys else each.term for each in system.relations]
        on_deduced = any(each and not each.columns.isdisjoint(deduced) for each in conditions)
        plain = all(
            each.linear and set(map(abs, each.linear.slopes.values())) == {1}
            for _, each in system.equations
        )
        if on_deduced or not plain:
            yield Term(
                "computed", (Term("own", value=ROW), Term("own", value=key)), self._leaves_valid
            )

    def _leaves_valid(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Whether each row still meets its relations with this value, and all that follows."""
        rows, values = np.broadcast_arrays(rows, values)
        system = self.system.at(rows.ravel()).having({key_of(self.step.target[0]): values.ravel()})
        return (system.propagated().holding() != 0).all(axis=0).reshape(rows.shape) * 1.0


def relate(
    table: Columns, step: Step, lacks: np.ndarray, chain: StepRules | None, seed: int
) -> Related | None:
    """None if the step's rules only restrict its donors, as they do outside a chain unless one
    is an equality."""
    run = chain or StepRules()
    if not (step.rules or run.declared or run.guessed or run.ahead):
        return None
    system = System.of(table, (*step.rules, *run.declared), run.guessed, run.coverage)
    if not (system.relations or run.ahead if chain else system.equations):
        return None
    system = system.hiding(run.pending)
    rows = np.flatnonzero(lacks.any(axis=1))
    known = system.at(rows).consistent()
    drawn = lacks.copy()
    entries = []
    deductions = []
    limits = {}
    for t, name in enumerate(step.target):
        if not any(key_of(name) in each.keys for each in system.relations):
            continue
        places = np.flatnonzero(lacks[rows, t])
        low, high = _limits(known.at(places), table, name)
        if run.ahead and run.ahead.limits:
            low, high = _narrowed(Limits(low, high), run.ahead.limits, rows[places])
        follows = low == high
        if len(deduced := rows[places[follows]]):
            drawn[deduced, t] = False
            entries.append(_entry(table, name, deduced, low[follows]))
            settling = known.at(places[follows])
            deductions.append(_from_imputed(table, name, deduced, settling, run.imputed))
        limits[t] = Limits(np.full(len(lacks), -np.inf), np.full(len(lacks), np.inf))
        limits[t].low[rows[places[~follows]]] = low[~follows]
        limits[t].high[rows[places[~follows]]] = high[~follows]

    system = _updated(system, rows, known, entries, step)
    hidden = hidden_cells(system, step.target, drawn, seed) if chain else {}
    never_gives = lacks & ~drawn
    reserve = np.zeros_like(never_gives)
    for t, name in enumerate(step.target):
        never_gives[:, t] |= run.breaks_rule.get(name, False) & ~lacks[:, t]
        responds = table.scope & ~table.missing(name) & ~never_gives[:, t]
        reserve[:, t] = responds & run.breaks_guess.get(name, False)
        if hidden and len(step.target) == 1:
            reserve[:, t] |= settled_respondents(system, name, hidden, responds & ~reserve[:, t])
    return Related(
        step=step,
        chain=chain,
        system=system,
        lacks=drawn,
        never_gives=never_gives,
        reserve=reserve,
        entries=tuple(entries),
        deductions=tuple(each for each in deductions if len(each.rows)),
        limits=limits,
        hidden=hidden,
    )


def _limits(system: System, table: Columns, name: Hashable) -> Limits:
    key = key_of(name)
    if not all(each.linear for _, each in system.equations):
        # A formula takes part only once all but one of its columns are known.
        system = system.propagated(but=key).consistent()
    limits = system.limits(key)
    guessed = np.array([each.guessed for each in system.relations])
    if not guessed.any():
        return limits
    # A guess gives way where it asks for a value that a declared condition forbids, or that the
    # column's type cannot hold.
    deduced = system.having({key: np.where(limits.low == limits.high, limits.low, np.nan)})
    forbidden = (deduced.only(~guessed).holding() == 0).any(axis=0)
    least, most = range_of_type(table.get(name, "target"))
    forbidden |= (limits.low > most) | (limits.high < least)
    if not forbidden.any():
        return limits
    return replace(system, binds=system.binds & ~(guessed[:, None] & forbidden)).limits(key)


def _narrowed(limits: Limits, others: Limits, rows: np.ndarray) -> Limits:
    """The limits of some rows, within the `others` (N,) wherever the two overlap."""
    low = np.maximum(limits.low, others.low[rows])
    high = np.minimum(limits.high, others.high[rows])
    return Limits(np.where(low <= high, low, limits.low), np.where(low <= high, high, limits.high))


def _entry(table: Columns, name: Hashable, rows: np.ndarray, values: np.ndarray) -> Entry:
    examples = np.flatnonzero(~table.missing(name))
    donors = np.full(len(rows), examples[-1]) if len(examples) else rows
    return Entry(name, rows, donors, values, "deduced")


def _from_imputed(
    table: Columns, name: Hashable, rows: np.ndarray, system: System, imputed: Cells
) -> Deduction:
    """Those of the deduced cells that the observed values alone would not settle."""
    imputed = {other: cells[rows] for other, cells in imputed.items() if other != name}
    places = np.flatnonzero(np.any([np.zeros(len(rows), np.bool_), *imputed.values()], axis=0))
    if len(places):
        low, high = _limits(system.hiding(imputed).at(places), table, name)
        places = places[low != high]
    imputed = {other: cells[places] for other, cells in imputed.items()}
    return Deduction(name, rows[places], system.at(places), imputed)


def _updated(
    system: System, rows: np.ndarray, known: System, entries: list[Entry], step: Step
) -> System:
    """The system of all rows, with all that follows from what is `known` of some of them."""
    values = {key: column.copy() for key, column in system.values.items()}
    for key, column in known.propagated().values.items():
        if key[0] not in step.target:
            values[key][rows] = np.where(np.isinf(column), np.nan, column)
    for entry in entries:
        values[key_of(entry.column)][entry.rows] = entry.values
    binds = system.binds.copy()
    binds[:, rows] = known.binds
    return replace(system, values=values, binds=binds)
