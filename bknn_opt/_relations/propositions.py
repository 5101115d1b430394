"""What a rule implies, as linear inequalities joined by "and" and "or".

A part that has no such form counts as true. So a record that meets the rule meets its proposition,
and if the propositions contradict one another, so do the rules.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bknn_opt._relations.forms import Linear, adds_up_exactly, constant, difference, linear
from bknn_opt._rules.terms import Key, Term, Values
from bknn_opt._table.precision import Precision

_DOUBLE = 1e-14  # the relative error of a number that a few operations have made
_SINGLE = 2e-7  # that of a constant which the compiler has rounded as its column is stored
_CANCELLED = 1e-9  # a slope below this share of the numbers that it came from may be zero
_DENOMINATOR = 10**6  # the largest of a fraction, such as 1/3, that a float may stand for


@dataclass(frozen=True, eq=False)
class Inequality:
    """Σ slope × column + constant is at most 0, or below 0 if it is `strict`."""

    slopes: Mapping[Key, Fraction]  # the first is 1 or -1
    constant: Fraction
    strict: bool
    noise: float  # by how much floating point may have moved the constant

    @cached_property
    def direction(self) -> tuple[tuple[Key, float], ...]:
        """Is the same for parallel inequalities."""
        return tuple((key, float(slope)) for key, slope in self.slopes.items())

    @cached_property
    def opposite(self) -> tuple[tuple[Key, float], ...]:
        return tuple((key, -slope) for key, slope in self.direction)

    def implies(self, parallel: Inequality) -> bool:
        return (self.constant, self.strict) >= (parallel.constant, parallel.strict)

    def holds(self, values: Values, rows: slice) -> Any:
        left = sum(slope * values[key][rows] for key, slope in self.direction)
        return (np.less if self.strict else np.less_equal)(left, -float(self.constant))


@dataclass(frozen=True, eq=False)
class Junction:
    """Holds if `every` part does, or else if any does."""

    every: bool
    parts: tuple[Proposition, ...]

    def holds(self, values: Values, rows: slice) -> Any:
        join = np.logical_and if self.every else np.logical_or
        return reduce(join, (part.holds(values, rows) for part in self.parts), self.every)


Proposition = Inequality | Junction
TRUE = Junction(True, ())
FALSE = Junction(False, ())


def _joined(parts: Iterable[Proposition], *, every: bool) -> Proposition:
    flat: list[Proposition] = []
    for part in parts:
        if isinstance(part, Junction) and part.every == every:
            flat += part.parts
        elif isinstance(part, Junction) and not part.parts:
            return part  # false among "and", or true among "or"
        else:
            flat.append(part)
    return flat[0] if len(flat) == 1 else Junction(every, tuple(flat))


class Translator:
    """Turns conditions into propositions. The columns' `values` show how they are rounded."""

    def __init__(self, values: Values) -> None:
        self._values = values
        self._units: dict[Key, float] = {}

    def proposition(self, term: Term, *, holds: bool = True) -> Proposition:
        """What follows if the condition `holds`, or if it does not."""
        if (value := constant(term)) is not None:
            return TRUE if bool(value) == holds else FALSE
        if term.op == "not":
            return self.proposition(term.args[0], holds=not holds)
        if term.op in ("and", "or"):
            parts = (self.proposition(each, holds=holds) for each in term.args)
            return _joined(parts, every=(term.op == "and") == holds)
        if term.op in ("==", "in"):
            left, *items = term.args
            return _joined((self._equal(left, i, holds=holds) for i in items), every=not holds)
        if term.op in ("<", "<="):
            left, right = term.args if holds else term.args[::-1]
            return _below(left, right, strict=(term.op == "<") == holds)
        if term.op == "own":  # a column of booleans
            return self._equal(term, Term("constant", value=float(holds)), holds=True)
        return TRUE

    def _equal(self, left: Term, right: Term, *, holds: bool) -> Proposition:
        if holds and (width := self._rounding(left, right)):
            left = Term("abs", (Term("-", (left, right)),))
            return _below(left, Term("constant", value=width), strict=False)
        halves = [_below(left, right, strict=not holds), _below(right, left, strict=not holds)]
        return _joined(halves, every=holds)

    def _rounding(self, left: Term, right: Term) -> float:
        """By how much rounded columns, such as kilos and pounds, may miss an equality."""
        comparison = Term("==", (left, right))
        form = difference(comparison, linear)
        if form is None or len(form.slopes) < 2:
            return 0.0
        units = {key: self._unit(key) for key in comparison.keys}
        if adds_up_exactly(comparison, units):
            return 0.0
        return sum(abs(slope) * units[key] / 2 for key, slope in form.slopes.items())

    def _unit(self, key: Key) -> float:
        if key not in self._units:
            values = self._values[key]
            self._units[key] = Precision.of(values[np.isfinite(values)]).unit
        return self._units[key]


def _below(left: Term, right: Term, *, strict: bool) -> Proposition:
    if branches := _branches(left):
        largest, terms = branches
        return _joined((_below(each, right, strict=strict) for each in terms), every=largest)
    if branches := _branches(right):
        largest, terms = branches
        return _joined((_below(left, each, strict=strict) for each in terms), every=not largest)
    return _inequality(Term("-", (left, right)), strict=strict)


def _branches(term: Term) -> tuple[bool, tuple[Term, ...]] | None:
    """If the term is the largest or the smallest of some others: which it is, and those."""
    if term.op == "shared":
        return _branches(term.args[0])
    if term.op == "abs":
        return True, (term.args[0], Term("negative", term.args))
    return (term.op == "max", term.args) if term.op in ("min", "max") else None


def _inequality(term: Term, *, strict: bool) -> Proposition:
    """That the term is at most 0, or below it."""
    form = linear(term)
    if form is None:
        return TRUE
    gross = _gross(term)
    if not all(map(math.isfinite, [gross.constant, *gross.slopes.values()])):
        return TRUE
    if any(abs(slope) < _CANCELLED * gross.slopes[key] for key, slope in form.slopes.items()):
        return TRUE
    noise = (_SINGLE if _looks_single(form.constant) else _DOUBLE) * gross.constant
    if not form.slopes:
        return FALSE if is_absurd(form.constant, noise, strict=strict) else TRUE
    keys = sorted(form.slopes, key=repr)
    scale = abs(_fraction(form.slopes[keys[0]]))
    slopes = {key: _fraction(form.slopes[key]) / scale for key in keys}
    offset = _fraction(form.constant) / scale
    if max(map(abs, [offset, *slopes.values()])) > 1e300:
        return TRUE
    return Inequality(slopes, offset, strict, noise / float(scale))


def _looks_single(number: float) -> bool:
    """Whether it has decimals, and is exactly a number of single precision."""
    has_decimals = number % 1 != 0 and abs(number) < 2**24
    return has_decimals and float(np.float32(number)) == number


def is_absurd(number: float | Fraction, noise: float, *, strict: bool) -> bool:
    """Whether it is beyond doubt false that the number is at most 0, or below it."""
    return number >= 0 if strict else number > noise


def _gross(term: Term) -> Linear:
    """The form of a linear term if nothing in it cancelled, which measures its rounding errors."""
    if term.op == "own":
        return Linear({term.value: 1.0}, 0.0)
    if term.op not in ("+", "-", "*", "/", "negative", "shared"):
        return Linear({}, abs(constant(term) or 0.0))
    first, *others = map(_gross, term.args)
    if not others:
        return first
    if term.op in ("+", "-"):
        return first.plus(others[0])
    if term.op == "/":
        divisor = linear(term.args[1])
        return first.times(1 / abs(divisor.constant) if divisor and divisor.constant else math.inf)
    return first.times(others[0].constant).plus(others[0].times(first.constant))


def _fraction(number: float) -> Fraction:
    """The fraction that was most likely meant: 1/3 for 0.333…, and 1/10 for the float 0.1."""
    if number % 1 == 0:
        return Fraction(number)
    written = Fraction(repr(number))
    simple = written.limit_denominator(_DENOMINATOR)
    return simple if float(simple) == number else written
