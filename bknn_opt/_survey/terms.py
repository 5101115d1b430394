"""A checked condition as a tree of array operations.

Every value is a float: text is coded, true is 1, false is 0, and unknown is NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Key = tuple[Hashable, str]  # a column, and how it is coded
Values = Mapping[Key, np.ndarray]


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


@dataclass(frozen=True)
class Term:
    """An operation on terms, or a leaf: "constant", the row's "own" column, or the "donor"'s."""

    op: str
    args: tuple[Term, ...] = ()
    value: Any = None

    def evaluate(self, values: Values, own: Any, donor: Any = None) -> Any:
        """The term at the rows `own` and `donor`, which broadcast against each other."""
        if self.op == "constant":
            return np.float64(self.value)
        if not self.args:
            return values[self.value][own if self.op == "own" else donor]
        arguments = [arg.evaluate(values, own, donor) for arg in self.args]
        with np.errstate(all="ignore"):
            return _OPERATIONS[self.op](*arguments)

    def completed(self, lacking: Collection[Hashable]) -> Term:
        """For a recipient that lacks these targets: their values will be the donor's."""
        if self.op == "own" and self.value[0] in lacking:
            return replace(self, op="donor")
        return replace(self, args=tuple(arg.completed(lacking) for arg in self.args))

    def uses(self, side: str) -> bool:
        return self.op == side or any(arg.uses(side) for arg in self.args)

    def conjuncts(self) -> Iterator[Term]:
        if self.op == "and":
            for arg in self.args:
                yield from arg.conjuncts()
        else:
            yield self

    def own_parts(self) -> Iterator[Term]:
        """The largest subterms that depend on the recipient alone."""
        if self.uses("own") and not self.uses("donor"):
            yield self
        else:
            for arg in self.args:
                yield from arg.own_parts()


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
