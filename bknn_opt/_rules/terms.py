"""A checked condition as a tree of array operations.

Every value is a float: text is coded, true is 1, false is 0, and unknown is NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

Key = tuple[Hashable, str]  # a column, and how it is coded
Values = Mapping[Key, np.ndarray]
ROW: Key = (None, "row")  # each row's place in the table


def _comparison(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """The test as 1 or 0, or NaN if either side is NaN."""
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
    "log": np.log,
    "exp": np.exp,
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
    """An operation on other terms, or a leaf.

    A leaf's `op` is "constant", "own" for a column in the row itself, or "donor" for a column in
    the donor's row.

    In a < b < c, two comparisons use b, so it is wrapped in the operation "shared". `_fold` visits
    such a term only once, or the work would double with every level of nesting.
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
            operation = term.value if term.op == "computed" else _OPERATIONS[term.op]
            return operation(*arguments)

        with np.errstate(all="ignore"):
            return _fold(self, compute, {})

    def completed(self, lacking: Mapping[Hashable, Callable[..., Any] | None]) -> Term:
        """The term as it reads once a recipient's missing targets have been imputed.

        `lacking` maps each such target to None if the donor's value is copied, or else to the
        function that computes the value from the recipient's and the donor's rows.
        """

        def rebuild(term: Term, args: list[Term]) -> Term:
            imputed = term.op == "own" and term.value[0] in lacking
            if imputed and (compute := lacking[term.value[0]]):
                return of_rows(compute)
            return Term("donor" if imputed else term.op, tuple(args), term.value)

        return _fold(self, rebuild, {})

    @cached_property
    def operations(self) -> frozenset[str]:
        return frozenset({self.op}.union(*[arg.operations for arg in self.args]))

    def uses(self, side: str) -> bool:
        return side in self.operations

    @cached_property
    def columns(self) -> frozenset[Hashable]:
        """The columns that the term reads in the row itself, as opposed to the donor's."""
        own = {self.value[0]} if self.op == "own" else set()
        return frozenset(own.union(*[arg.columns for arg in self.args]))

    @cached_property
    def keys(self) -> tuple[Key, ...]:
        """The same with their codings, in the order in which they occur."""
        own = [self.value] if self.op == "own" else []
        return tuple(dict.fromkeys([*own, *(key for arg in self.args for key in arg.keys)]))

    def joined_by(self, op: str) -> Iterator[Term]:
        """The terms that a top-level `op` ("and" or "or") joins, or this one if there is none."""
        if self.op == op:
            for arg in self.args:
                yield from arg.joined_by(op)
        else:
            yield self

    def own_parts(self) -> list[Term]:
        """The largest subterms that depend on the recipient alone."""

        def gather(term: Term, by_argument: list[list[Term]]) -> list[Term]:
            if term.uses("own") and not term.uses("donor"):
                return [term]
            return list(dict.fromkeys(part for parts in by_argument for part in parts))

        return _fold(self, gather, {})


def of_rows(function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Term:
    """A function of the recipient's row and the donor's, as a term."""
    return Term("computed", (Term("own", value=ROW), Term("donor", value=ROW)), function)


def joined(op: str, terms: Iterable[Term]) -> Term:
    """The terms joined by "and" or "or" as a balanced tree, so that a long list stays shallow."""
    terms = list(terms)
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return Term(op, (joined(op, terms[:half]), joined(op, terms[half:])))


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
    """Which (recipient, donor) pairs break none of the rules. An unknown result is no breach."""

    terms: tuple[Term, ...]
    values: Values

    def __call__(self, own: np.ndarray, donor: np.ndarray) -> np.ndarray:
        good = np.ones(np.broadcast_shapes(own.shape, donor.shape), np.bool_)
        for term in self.terms:
            good &= term.evaluate(self.values, own, donor) != 0
        return good
