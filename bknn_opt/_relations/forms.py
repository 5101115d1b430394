"""The algebra of a term: whether it is linear, in values or in logarithms, and its inverse."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bknn_opt._rules.terms import Key, Term


class Linear(NamedTuple):
    """Σ slope × column + constant. No slope is zero."""

    slopes: Mapping[Key, float]
    constant: float

    def times(self, factor: float) -> Linear:
        return Linear({}, 0.0).plus(self, factor)

    def plus(self, other: Linear, factor: float = 1.0) -> Linear:
        slopes = dict(self.slopes)
        for key, slope in other.slopes.items():
            slopes[key] = slopes.get(key, 0.0) + factor * slope
        kept = {key: slope for key, slope in slopes.items() if slope}
        return Linear(kept, self.constant + factor * other.constant)


Reader = Callable[[Term], Linear | None]


def difference(comparison: Term, read: Reader) -> Linear | None:
    """A comparison's left side less its right side, if `read` gives both a form."""
    left, right = map(read, comparison.args)
    return None if left is None or right is None else left.plus(right, -1.0)


def linear(term: Term) -> Linear | None:
    """The term as a linear function of the row's own columns, if it is one."""
    if (value := constant(term)) is not None:
        return Linear({}, value)
    if term.op == "own":
        return Linear({term.value: 1.0}, 0.0)
    return _combined(term)


def adds_up_exactly(comparison: Term, units: Mapping[Key, float]) -> bool:
    """Whether an equality needs no allowance for the `units` that its columns are rounded to.

    That is so for whole multiples of them, unless their total is recorded more coarsely.
    """
    form = difference(comparison, linear)
    if form is None or any(slope % 1 for slope in form.slopes.values()):
        return False
    total = standing_alone(comparison)
    return total is None or units[total] <= min(units.values())


def standing_alone(comparison: Term) -> Key | None:
    """The column that makes up one side, by preference the left."""
    return next((side.value for side in comparison.args if side.op == "own"), None)


def in_logarithms(term: Term) -> Linear | None:
    """The term's logarithm as a linear function of the columns' logarithms, if it is one."""
    if (value := constant(term)) is not None:
        return Linear({}, math.log(value)) if value > 0 else None
    if term.op == "own":
        return Linear({term.value: 1.0}, 0.0)
    if term.op not in ("*", "/", "**", "shared") or (left := in_logarithms(term.args[0])) is None:
        return None
    if term.op == "shared":
        return left
    if term.op == "**":
        power = constant(term.args[1])
        return None if power is None else left.times(power)
    right = in_logarithms(term.args[1])
    return None if right is None else left.plus(right, 1.0 if term.op == "*" else -1.0)


def constant(term: Term) -> float | None:
    """The value of a term that reads no column, if it is finite."""
    if term.uses("own") or term.uses("donor"):
        return None
    value = float(term.evaluate({}, None))
    return value if np.isfinite(value) else None


def _combined(term: Term) -> Linear | None:
    if term.op not in ("+", "-", "*", "/", "negative", "shared"):
        return None
    parts = [part for part in map(linear, term.args) if part is not None]
    if len(parts) < len(term.args):
        return None
    if len(parts) == 1:
        return parts[0].times(-1.0 if term.op == "negative" else 1.0)
    left, right = parts
    if term.op in "+-":
        return left.plus(right, 1.0 if term.op == "+" else -1.0)
    if term.op == "*" and not left.slopes:
        return right.times(left.constant)
    if right.slopes or (term.op == "/" and not right.constant):
        return None
    return left.times(right.constant if term.op == "*" else 1 / right.constant)


def solved_for(key: Key, side: Term, other: Term, never_negative: bool) -> Term | None:
    """The column's value under `side == other`, by undoing the operations of `side` in turn.

    None unless the column occurs once, and each operation on it has one inverse.
    """
    if key in other.keys:
        return None
    while side.op != "own":
        places = [place for place, arg in enumerate(side.args) if key in arg.keys]
        if len(places) != 1:
            return None
        inner = side.args[places[0]]
        positive = never_negative and in_logarithms(inner) is not None
        if (undone := _undone(side, places[0], other, positive)) is None:
            return None
        side = inner
        other = undone
    return other


def _undone(term: Term, place: int, result: Term, positive: bool) -> Term | None:
    """The argument at `place`, given the term's `result`. It may be known to be `positive`."""
    other = term.args[-1 - place]
    match term.op, place:
        case "+" | "*", _:
            return Term("-" if term.op == "+" else "/", (result, other))
        case "-" | "/", 0:
            return Term("+" if term.op == "-" else "*", (result, other))
        case "-" | "/", 1:
            return Term(term.op, (other, result))
        case "**", 0 if positive:
            return Term("**", (result, Term("/", (Term("constant", value=1), other))))
        case "**", 1:
            return Term("/", (Term("log", (result,)), Term("log", (other,))))
        case "log" | "exp", _:
            return Term("exp" if term.op == "log" else "log", (result,))
        case "negative" | "shared", _:
            return Term(term.op, (result,))
    return None
