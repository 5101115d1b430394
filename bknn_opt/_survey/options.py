"""The user's options, checked and frozen."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from bknn_opt._feasibility.calibrate import Request
from bknn_opt._probabilities import SOLVERS
from bknn_opt._selection.select import Settings
from bknn_opt._wording import closest
from bknn_opt.errors import InputError


@dataclass(frozen=True)
class Options:
    """Fields have the names of the public keywords, and `given` accepts their loose forms."""

    target: tuple[Hashable, ...]
    auxiliaries: tuple[Hashable, ...]
    weights: Hashable | None = None
    classes: tuple[Hashable, ...] = ()
    merge: tuple[tuple[Hashable, ...], ...] = ()
    id: Hashable | None = None
    where: str | None = None
    exclude: tuple[Hashable, ...] = ()
    rules: tuple[str, ...] = ()
    balance_on: tuple[Hashable, ...] | None = None
    k: int | str = "auto"
    max_k: int = 100
    solver: str = "newton"
    on_infeasible: str = "raise"
    n_jobs: int | None = None
    rng: int = 0

    @classmethod
    def given(cls, arguments: dict[str, Any]) -> Options:
        """From a public function's arguments; those that are not options are ignored."""
        known = {field.name for field in fields(cls)}
        return cls((), ()).but(**{name: arguments[name] for name in known & arguments.keys()})

    def but(self, **changes: Any) -> Options:
        return replace(self, **{name: _checked(name, value) for name, value in changes.items()})

    @property
    def balanced(self) -> tuple[Hashable, ...]:
        return self.auxiliaries if self.balance_on is None else self.balance_on

    @property
    def request(self) -> Request:
        k = None if isinstance(self.k, str) else self.k
        return Request(k, self.max_k, self.solver, self.on_infeasible)


def draw_settings(
    selection: str, tolerance: float, landing: str, exact_limit: int, work_limit: float
) -> Settings:
    return Settings(
        one_of("selection", selection, ("auto", "cube", "exact", "independent")),
        _not_negative("tolerance", tolerance),
        one_of("landing", landing, ("lp", "drop")),
        whole_number("exact_limit", exact_limit, 0),
        _not_negative("work_limit", work_limit),
    )


def seed_from(rng: Any) -> int:
    """The whole number that reproduces a run: the user's own, or one drawn from their `rng`."""
    if isinstance(rng, Integral) and int(rng) >= 0:
        return int(rng)
    if isinstance(rng, np.random.RandomState):  # default_rng takes one only from NumPy 2.2
        rng = rng.randint(2**31, size=2)
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"rng must be a seed of 0 or more (or, in Python, a generator), not {rng!r}."
        ) from error
    return int(generator.integers(2**53))


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {closest(value, choices)}")
    return value


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        also = "'auto' or " if name == "k" else ""
        raise InputError(f"{name} must be {also}a whole number of {least} or more, not {value!r}.")
    return int(value)


def several(name: str, value: Any) -> tuple[Any, ...]:
    """One name or many as a tuple, in order and without repeats."""
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (value,)
    items = sorted(value, key=str) if isinstance(value, set | frozenset) else list(value)
    if not all(isinstance(item, Hashable) for item in items):
        raise InputError(f"{name} must be a name or a flat list of names, not {value!r}.")
    return tuple(dict.fromkeys(items))


def _not_negative(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a finite number of 0 or more, not {value!r}.")
    return float(value)


def _checked(name: str, value: Any) -> Any:
    match name:
        case "target" | "auxiliaries" if not several(name, value):
            raise InputError(f"{name} is empty. Name at least one column.")
        case "target" | "auxiliaries" | "classes" | "exclude" | "rules":
            return several(name, value)
        case "balance_on":
            return None if value is None else several(name, value)
        case "merge":
            groups = () if value is None else value
            if not isinstance(groups, list | tuple) or not all(
                isinstance(group, list | tuple) and len(group) > 1 for group in groups
            ):
                raise InputError(f"merge must list groups of two or more classes, not {value!r}.")
            return tuple(several(name, group) for group in groups)
        case "weights" | "id" if not isinstance(value, Hashable):
            raise InputError(f"{name} must be the name of one column. Add the values to the data.")
        case "k" if not (isinstance(value, str) and value == "auto"):
            return whole_number(name, value)
        case "max_k":
            return whole_number(name, value)
        case "solver":
            return one_of(name, value, tuple(SOLVERS))
        case "on_infeasible":
            return one_of(name, value, ("raise", "relax", "knn"))
        case "n_jobs":
            return jobs(value)
        case "rng":
            return seed_from(value)
    return value


def jobs(value: Any) -> int | None:
    if value is not None and (not isinstance(value, Integral) or value == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {value!r}.")
    return None if value is None else int(value)
