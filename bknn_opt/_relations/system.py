"""Some rules, with what is known of some rows: which are broken, and what they leave open."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._relations.coverage import Cells, Coverage
from bknn_opt._relations.elimination import range_of
from bknn_opt._relations.equation import ColumnScale, Equation
from bknn_opt._relations.forms import Linear
from bknn_opt._relations.linear_limit import LinearLimit, Range
from bknn_opt._relations.relation import Relation, relations_in
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.terms import Key, Term, Values
from bknn_opt._table.columns import Columns
from bknn_opt._table.precision import Precision

_CODING = "related"  # other rules read the same columns, but without what is hidden or deduced
_FORMULAS_AGREE = 0.01  # to within this share of a value
_ROWS_AT_ONCE = 20_000
_SOLVER_ERROR = 1e-5  # in steps of a column
_MOST_ERROR = 0.4  # below half a step, so that a limit never moves past the nearest value


def key_of(name: Hashable) -> Key:
    return name, _CODING


def relates_columns(term: Term) -> bool:
    """Whether a rule is about the values of one row, and not about donors or what is missing."""
    return bool(term.keys) and not term.uses("donor") and not term.uses("missing")


class Limits(NamedTuple):
    """The values that a column may take in each row, both ends included. Infinite if open."""

    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class System:
    relations: tuple[Relation, ...]  # by their rank
    values: Values  # each (n,), NaN where unknown
    binds: np.ndarray  # (relations, n) whether the row must meet the relation
    precision: Mapping[Key, Precision]  # that computed values are rounded to

    @classmethod
    def of(
        cls,
        table: Columns,
        declared: Sequence[str],
        guessed: Sequence[str] = (),
        coverage: Coverage | None = None,
    ) -> System:
        """Rules that relate no columns are left out."""
        compiler = Compiler(table, _CODING)
        terms = {text: compiler.compile(text, "rule") for text in (*declared, *guessed)}
        amounts = {
            key: ColumnScale.of(compiler.values[key][table.scope]) for key in compiler.amounts
        }
        values = dict(compiler.values)
        relations = []
        for text, term in terms.items():
            if relates_columns(term):
                found = list(relations_in(term, amounts, values))
                if text not in declared and not any(each.keys for each in found):
                    found = [Relation(term)]  # it may list hundreds of levels
                relations += [replace(r, rule=text, guessed=text not in declared) for r in found]
        relations.sort(key=lambda each: each.rank)
        coverage = coverage or Coverage()
        known = coverage.with_zeros(values)
        binds = coverage.binds(relations, known, table.scope)
        return cls(tuple(relations), known, binds, _precisions(table, relations, amounts))

    @cached_property
    def equations(self) -> list[tuple[int, Equation]]:
        """Each with its place among the relations."""
        return [(r, each.equation) for r, each in enumerate(self.relations) if each.equation]

    def at(self, rows: np.ndarray) -> System:
        values = {key: column[rows] for key, column in self.values.items()}
        return replace(self, values=values, binds=self.binds[:, rows])

    def only(self, kept: np.ndarray) -> System:
        """With the relations that a mask keeps."""
        relations = tuple(itertools.compress(self.relations, kept))
        return replace(self, relations=relations, binds=self.binds[kept])

    def having(self, columns: Values) -> System:
        return replace(self, values={**self.values, **columns})

    def hiding(self, cells: Cells) -> System:
        """With some cells of each column unknown."""
        hidden = [key for key in self.values if key[0] in cells]
        return self.having({k: np.where(cells[k[0]], np.nan, self.values[k]) for k in hidden})

    def holding(self) -> np.ndarray:
        """(relations, n) 1 or 0, or NaN where that is unknown or the relation is waived."""
        holds = np.full(self.binds.shape, np.nan, np.float32)
        for r, each in enumerate(self.relations):
            holds[r] = np.where(self.binds[r], each.holds(self.values), np.nan)
        return holds

    def consistent(self) -> System:
        """With each row waiving the relations that it cannot meet beside those of lower rank."""
        system = replace(self, binds=self.binds & (self.holding() != 0))
        rows = np.flatnonzero(system.range(None).conflict)
        if not len(rows):
            return system
        wanted = system.binds[:, rows]
        arithmetic = np.array([bool(each.keys) for each in self.relations])
        trial = replace(system.at(rows), binds=wanted & ~arithmetic[:, None])
        for r in np.flatnonzero(arithmetic & wanted.any(axis=1)):
            trial.binds[r] = wanted[r]
            trial.binds[r] &= ~trial.range(None).conflict
        system.binds[:, rows] = trial.binds
        return system

    def propagated(self, but: Key | None = None) -> System:
        """With the last unknown of each equation filled in, as far as that goes."""
        exact_first = sorted(self.equations, key=lambda each: not each[1].is_sum)
        system = self
        place = 0
        while place < len(exact_first):
            filled = {}
            for key, solution in system._solutions(*exact_first[place]):
                if key != but and (found := ~np.isnan(solution)).any():
                    filled[key] = np.where(found, self._rounded(key, solution), system.values[key])
            system = system.having(filled)
            place = 0 if filled else place + 1
        return system

    def limits(self, key: Key) -> Limits:
        """Of a column that is unknown in these rows. The two are equal where it follows.

        The rows must be `consistent`.
        """
        found = self.range(key)
        value, low, high = found.value, found.low, found.high
        if precision := self.precision.get(key):
            inside = _inward(found, precision)
            between_steps = inside.low > inside.high
            value = np.where(between_steps & np.isnan(value), inside.high, value)
            low = np.where(between_steps, -np.inf, inside.low)
            high = np.where(between_steps, np.inf, inside.high)
        value = self._rounded(key, value).clip(low, high)
        follows = ~np.isnan(value)
        return Limits(np.where(follows, value, low), np.where(follows, value, high))

    def range(self, key: Key | None) -> Range:
        """Before any rounding."""
        n = self.binds.shape[1]
        if n > _ROWS_AT_ONCE:
            pieces = np.array_split(np.arange(n), -(-n // _ROWS_AT_ONCE))
            found = [self.at(rows).range(key) for rows in pieces]
            return Range(*map(np.concatenate, zip(*found, strict=True)))
        return range_of(key, self._constraints(key), self.values, n)

    def applies(self, r: int) -> np.ndarray:
        """(n,) where the equation or bound of relation number r must hold."""
        if (unless := self.relations[r].unless) is None:
            return self.binds[r]
        return self.binds[r] & (unless.evaluate(self.values, ...) == 0)

    def _constraints(self, key: Key | None) -> Iterator[LinearLimit]:
        for r, relation in enumerate(self.relations):
            equation = relation.equation
            if equation and not equation.linear:
                for column, solution in self._solutions(r, equation):
                    yield self._fixing(column, solution)
            elif equation and equation.linear:
                yield self._linear(r, equation.linear, equation.slack(self.values))
            elif relation.bound:
                yield self._linear(r, relation.bound.form, relation.bound.slack(self.values))
        products = [(r, form) for r, each in self.equations if (form := each.in_logarithms)]
        if len(products) > 1 and key and any(key in form.slopes for _, form in products):
            yield self._fixing(key, self._by_logarithms(key, products))

    def _linear(self, r: int, form: Linear, slack: np.ndarray) -> LinearLimit:
        limit = np.where(self.applies(r), -form.constant, np.nan)
        return LinearLimit(form.slopes, bool(self.relations[r].equation), limit, slack)

    def _fixing(self, key: Key, solution: np.ndarray) -> LinearLimit:
        """A formula's solution as an equality. Rounding makes two formulas disagree a little."""
        value = np.where(np.isfinite(solution), self._rounded(key, solution), np.nan)
        return LinearLimit({key: 1.0}, True, value, _FORMULAS_AGREE * np.abs(np.nan_to_num(value)))

    def _solutions(self, r: int, equation: Equation) -> Iterator[tuple[Key, np.ndarray]]:
        """For each column, (n,) its value where it is the equation's only unknown."""
        unknown = {key: np.isnan(self.values[key]) for key in equation.amounts}
        single = self.applies(r) & (sum(unknown.values()) == 1)
        for key, missing in unknown.items():
            if len(rows := np.flatnonzero(single & missing)):
                solution = np.full(len(single), np.nan)
                with np.errstate(all="ignore"):
                    solution[rows] = equation.solve(key, {k: self.values[k][rows] for k in unknown})
                yield key, solution

    def _by_logarithms(self, key: Key, products: list[tuple[int, Linear]]) -> np.ndarray:
        """The column where several products settle it together. Their values must be positive."""
        n = self.binds.shape[1]
        constraints = []
        for r, form in products:
            positive = ~np.any([self.values[each] <= 0 for each in form.slopes], axis=0)
            constraints.append(self._linear(r, form, np.zeros(n)).within(positive))
        with np.errstate(all="ignore"):
            logs = {each: np.log(self.values[each]) for _, form in products for each in form.slopes}
            return np.exp(range_of(key, constraints, logs, n).value)

    def _rounded(self, key: Key, values: np.ndarray) -> np.ndarray:
        return self.precision[key].rounded(values) if key in self.precision else values


def _inward(found: Range, precision: Precision) -> Limits:
    """The limits, moved inward to values that the column can have."""
    if not precision.unit:
        return Limits(np.minimum(found.low, found.high), found.high)

    def down(limit: np.ndarray, slack: np.ndarray) -> np.ndarray:
        steps = limit / precision.unit
        size = np.where(np.isfinite(steps), np.abs(steps), 0)
        # Arithmetic, or a rounded mean, may leave a limit of 3 as 2.98, which must not become 2.
        error = _SOLVER_ERROR + 4 * precision.noise * size + slack / precision.unit
        return precision.rounded(np.floor(steps + np.minimum(error, _MOST_ERROR)) * precision.unit)

    return Limits(0.0 - down(-found.low, found.low_slack), down(found.high, found.high_slack))


def _precisions(
    table: Columns, relations: Sequence[Relation], amounts: Mapping[Key, ColumnScale]
) -> dict[Key, Precision]:
    """A column in a sum takes the decimals that the sum needs, unless it is stored as whole."""
    precision = {key: each.precision for key, each in amounts.items()}
    for equation in (each.equation for each in relations if each.equation):
        if not equation.is_sum:
            continue
        finest = min((each.precision for each in equation.amounts.values()), key=lambda p: p.unit)
        for key in equation.amounts:
            finer = finest.unit < precision[key].unit
            if finer and table.get(key[0], "part of a rule").dtype.kind == "f":
                precision[key] = precision[key]._replace(decimals=finest.decimals)
    return precision
