"""A checked condition as a tree of array operations.

Every value is a float: text is coded, true is 1, false is 0, and unknown is NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Key = tuple[Hashable, str]  # a column, and how it is coded
Values = Mapping[Key, np.ndarray]
ROW: Key = (None, "row")  # each row's place in the table


def _comparison(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: test(a, b) + (np.where(np.isnan(a), a, 0) + np.where(np.isnan(b), b, 0))


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "%": np.mod,
    "**": lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, np.power(a, b)),
    "negative": np.negative,
    "shared": lambda a: a,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
    "missing": lambda a: np.isnan(a) * 1.0,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    "==": _comparison(np.equal),
    "in": lambda a, *items: np.where(np.isnan(a), np.nan, np.isin(a, items)),
    "not": lambda a: 1 - a,
    "and": lambda a, b: np.where((a == 0) | (b == 0), 0.0, a * b),
    "or": lambda a, b: np.where((a == 1) | (b == 1), 1.0, a + b),
}


@dataclass(frozen=True, eq=False)
class Term:
    """An operation on terms, or a leaf: "constant", the row's "own" column, or the "donor"'s.

    The b of a < b < c is "shared" by two comparisons. Each walk takes it once, or the work would
    double with every level of nesting.
    """

    op: str
    args: tuple[Term, ...] = ()
    value: Any = None

    def evaluate(self, values: Values, own: Any, donor: Any = None) -> Any:
        """The term at the rows `own` and `donor`, which broadcast against each other."""

        def compute(term: Term, arguments: list[Any]) -> Any:
            if term.op == "constant":
                return np.float64(term.value)
            if not term.args:
                return values[term.value][own if term.op == "own" else donor]
            return (term.value if term.op == "computed" else _OPERATIONS[term.op])(*arguments)

        with np.errstate(all="ignore"):
            return _fold(self, compute, {})

    def completed(self, lacking: Mapping[Hashable, Callable[..., Any] | None]) -> Term:
        """For a recipient that lacks these targets. Each value will be the donor's, or what a
        function makes of the recipient's and the donor's rows."""

        def rebuild(term: Term, args: list[Term]) -> Term:
            given = term.op == "own" and term.value[0] in lacking
            if given and (compute := lacking[term.value[0]]):
                return Term("computed", (Term("own", value=ROW), Term("donor", value=ROW)), compute)
            return Term("donor" if given else term.op, tuple(args), term.value)

        return _fold(self, rebuild, {})

    @cached_property
    def operations(self) -> frozenset[str]:
        return frozenset({self.op}.union(*[arg.operations for arg in self.args]))

    def uses(self, side: str) -> bool:
        return side in self.operations

    @cached_property
    def columns(self) -> frozenset[Hashable]:
        """Those that it reads in the row's own record."""
        own = {self.value[0]} if self.op == "own" else set()
        return frozenset(own.union(*[arg.columns for arg in self.args]))

    def joined_by(self, op: str) -> Iterator[Term]:
        """The terms that "and" or "or" joins at the top of this one; or else itself."""
        if self.op == op:
            for arg in self.args:
                yield from arg.joined_by(op)
        else:
            yield self

    def own_parts(self) -> list[Term]:
        """The largest subterms that depend on the recipient alone."""

        def gather(term: Term, found: list[list[Term]]) -> list[Term]:
            if term.uses("own") and not term.uses("donor"):
                return [term]
            return list(dict.fromkeys(part for parts in found for part in parts))

        return _fold(self, gather, {})


def _fold(term: Term, combine: Callable[[Term, list[Any]], Any], known: dict[Term, Any]) -> Any:
    """`combine` each term with the results for its arguments, from the leaves up."""
    if term in known:
        return known[term]
    result = combine(term, [_fold(arg, combine, known) for arg in term.args])
    if term.op == "shared":
        known[term] = result
    return result


@dataclass(frozen=True)
class Admits:
    """Whether no term is false for (recipient rows, donor rows). Unknown does not exclude."""

    terms: tuple[Term, ...]
    values: Values

    def __call__(self, own: np.ndarray, donor: np.ndarray) -> np.ndarray:
        good = np.ones(np.broadcast_shapes(own.shape, donor.shape), np.bool_)
        for term in self.terms:
            good &= term.evaluate(self.values, own, donor) != 0
        return good
