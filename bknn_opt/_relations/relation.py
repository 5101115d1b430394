"""A rule, cut into relations: equalities, linear bounds, and conditions that are neither."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bknn_opt._relations.equation import ColumnScale, Equation
from bknn_opt._relations.forms import Linear, constant, difference, linear
from bknn_opt._rules.terms import Key, Term, Values, joined

_NEGLIGIBLE = 1e-3  # of a column's spread


class Bound(NamedTuple):
    """A linear inequality: its `form` is at most zero. A strict one has been moved inward."""

    form: Linear
    strict: bool
    noise: float  # relative

    def slack(self, values: Values) -> np.ndarray:
        sizes = (np.nan_to_num(np.abs(s * values[key])) for key, s in self.form.slopes.items())
        return self.noise * (abs(self.form.constant) + sum(sizes, np.zeros(1)))


@dataclass(frozen=True, eq=False)
class Relation:
    """A condition on the columns of one row. It may be `unless or` an equation or a bound."""

    term: Term
    equation: Equation | None = None
    bound: Bound | None = None
    unless: Term | None = None
    rule: str = ""  # the text that it is part of
    guessed: bool = False

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        """The columns of its equation or bound."""
        if self.equation:
            return tuple(self.equation.amounts)
        return tuple(self.bound.form.slopes) if self.bound else ()

    @property
    def rank(self) -> tuple[bool, int]:
        """Where a row cannot meet all relations, those of the highest rank give way."""
        if self.bound and len(self.keys) == 1:
            return self.guessed, 0
        return self.guessed, 1 if self.equation else 2

    def only_bounds(self, key: Key) -> bool:
        """Whether all that it says of a column is a linear limit."""
        is_linear = self.bound or (self.equation and self.equation.linear)
        is_condition = self.unless is not None and key[0] in self.unless.columns
        return bool(is_linear) and key in self.keys and not is_condition

    def holds(self, values: Values) -> np.ndarray:
        """1 or 0, or NaN where that is unknown."""
        holds = self.term.evaluate(values, ...)
        if self.bound is None or self.bound.strict:
            return holds
        # In floating point, 0.1 + 0.2 is above 0.3.
        form = self.bound.form
        with np.errstate(all="ignore"):
            excess = form.constant + sum(s * values[key] for key, s in form.slopes.items())
        return np.where(excess <= self.bound.slack(values), 1.0, holds)


def relations_in(
    term: Term, amounts: Mapping[Key, ColumnScale], values: Values
) -> Iterator[Relation]:
    """`amounts` has the columns that can be computed with."""
    for condition in term.joined_by("and"):
        parts = list(condition.joined_by("or"))
        found = {part: _arithmetic(part, amounts, values) for part in reversed(parts)}
        # "If A then B" is written `not A or B`, so the last part is the likeliest consequence.
        body = max(found, key=lambda p: (any(r.equation for r in found[p]), bool(found[p])))
        if not found[body]:
            yield Relation(condition)
        elif others := [part for part in parts if part is not body]:
            unless = joined("or", others)
            for each in found[body]:
                yield replace(each, term=Term("or", (unless, each.term)), unless=unless)
        else:
            yield from found[body]


def _arithmetic(term: Term, amounts: Mapping[Key, ColumnScale], values: Values) -> list[Relation]:
    """The equations and bounds that the term joins by "and"; none if it has any other part."""
    if not term.keys or not all(key in amounts for key in term.keys):
        return []
    found = [_comparison(each, amounts, values) for each in term.joined_by("and")]
    return [relation for each in found for relation in each] if all(found) else []


def _comparison(term: Term, amounts: Mapping[Key, ColumnScale], values: Values) -> list[Relation]:
    if term.op == "not" and (inner := term.args[0]).op in ("<", "<="):
        term = Term("<" if inner.op == "<=" else "<=", inner.args[::-1])
    if term.op == "==" and len(term.keys) > 1 and not _has_conditions(term):
        equation = Equation.read(term, amounts, values)
        return [Relation(equation.term, equation)]
    if term.op not in ("<", "<="):
        return []
    left, right = term.args
    if left.op != "abs":
        form = difference(term, linear)
        if form is None or not form.slopes:
            return []
        return [Relation(term, bound=_bound(form, term.op == "<", amounts))]
    if near := _near_equation(left.args[0], constant(right), amounts):
        return [Relation(term if term.op == "<" else near.term, near)]
    sides = (left.args[0], Term("negative", left.args))
    found = [_comparison(Term(term.op, (side, right)), amounts, values) for side in sides]
    return [*found[0], *found[1]] if all(found) else []


def _has_conditions(comparison: Term) -> bool:
    """Whether it equates two conditions, as `(a > 0) == (b > 0)` does, and so computes nothing."""
    logic = ("<", "<=", "==", "in", "not", "and", "or")
    return any(side.op in logic for side in comparison.args)


def _near_equation(
    inner: Term, width: float | None, amounts: Mapping[Key, ColumnScale]
) -> Equation | None:
    """`abs(inner) <= width` as an equation, if the width is no more than rounding."""
    if width is None or width < 0 or len(inner.keys) < 2:
        return None
    sides = inner.args if inner.op == "-" else (inner, Term("constant", value=0))
    own = {key: amounts[key] for key in inner.keys}
    equation = Equation(Term("==", sides), own, width=width)
    units = [equation.typical_effect(key, each.precision.unit) for key, each in own.items()]
    spread = max(equation.typical_effect(key, each.spread) for key, each in own.items())
    # Two columns that may be a whole step apart are close, but not the same.
    rounding = width <= sum(units) / 2 if len(units) > 2 else width < max(units)
    small = _NEGLIGIBLE * spread * (1 if equation.linear else 10)
    return equation if rounding or width <= small else None


def _bound(form: Linear, strict: bool, amounts: Mapping[Key, ColumnScale]) -> Bound:
    own = [amounts[key] for key in form.slopes]
    noise = max(each.noise for each in own)
    if not strict:
        return Bound(form, strict, noise)
    unit = min(each.precision.unit for each in own)
    if unit and not any(slope % 1 for slope in form.slopes.values()):
        # The sum moves by whole units, so it ends one short of the limit.
        steps = math.floor(form.constant / unit * (1 + math.copysign(noise, form.constant))) + 1
        return Bound(form._replace(constant=steps * unit), strict, noise)
    size = sum(abs(slope) * amounts[key].typical for key, slope in form.slopes.items())
    margin = max(1e-3 * unit, 4 * noise * (size + abs(form.constant)))
    return Bound(form._replace(constant=form.constant + margin), strict, noise)
