"""Checks of arguments. Each takes a keyword's name and value, and returns the value normalised."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from fnmatch import fnmatchcase
from numbers import Integral, Real
from typing import Any

from bknn_opt._wording import closest
from bknn_opt.errors import InputError

Check = Callable[[str, Any], Any]
Names = Hashable | Sequence[Hashable]

MOST_SWEEPS = 10**4
_MOST_WORKERS = 10**6


class OptionError(InputError):
    """A fault in one option. The command words it with the option's flag."""

    def __init__(self, keyword: str, problem: str) -> None:
        super().__init__(keyword, problem)
        self.keyword = keyword
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.keyword} {self.problem}"


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(name, f"cannot be {value!r}. {closest(value, choices)}")
    return value


def whole_number(name: str, value: Any, least: int = 1, word: str = "") -> Any:
    """`word`, such as "auto", may stand for the number."""
    if word and isinstance(value, str) and value == word:
        return word
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        also = f"{word!r} or " if word else ""
        raise OptionError(name, f"must be {also}a whole number of {least} or more, not {value!r}.")
    return int(value)


def sweep_count(name: str, value: Any) -> int:
    count = whole_number(name, value)
    if count > MOST_SWEEPS:
        raise OptionError(name, f"must be at most {MOST_SWEEPS:,}, not {count:,}. A few suffice.")
    return count


def not_negative(name: str, value: Any) -> float:
    number = isinstance(value, Real) and not isinstance(value, bool)
    too_large = isinstance(value, int) and abs(value) > sys.float_info.max
    if not number or too_large or not 0 <= float(value) < math.inf:
        raise OptionError(name, f"must be a finite number of 0 or more, not {value!r}.")
    return float(value)


def one_name(name: str, value: Any) -> Hashable:
    if not isinstance(value, Hashable):
        raise OptionError(name, "must be the name of one column. Add the values to the data.")
    return value


def several(name: str, value: Any) -> tuple[Any, ...]:
    """One name or many as a tuple, in order and without repeats."""
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        return (value,)
    items = sorted(value, key=str) if isinstance(value, set | frozenset) else list(value)
    if not all(isinstance(item, Hashable) for item in items):
        raise OptionError(name, f"must be a name or a flat list of names, not {value!r}.")
    return tuple(dict.fromkeys(items))


def at_least_one(name: str, value: Any) -> tuple[Any, ...]:
    if not (names := several(name, value)):
        raise InputError(f"{name} is empty. Name at least one column.")
    return names


def groups(name: str, value: Any) -> tuple[tuple[Any, ...], ...]:
    given = () if value is None else value
    if not isinstance(given, list | tuple) or not all(
        isinstance(group, list | tuple) and len(group) > 1 for group in given
    ):
        raise OptionError(name, f"must list groups of two or more classes, not {value!r}.")
    return tuple(tuple(group) for group in given)


def workers(name: str, value: Any) -> int:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not 0 < abs(value) <= _MOST_WORKERS:
        raise OptionError(name, f"must be a number of workers, or -1 for all, not {value!r}.")
    return int(value)


def optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


def distance(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return one_of(name, value, ("mahalanobis", "predictive"))
    if isinstance(value, type) or not (hasattr(value, "fit") and hasattr(value, "predict")):
        choices = "'mahalanobis', 'predictive', or an object with the methods fit and predict"
        raise OptionError(name, f"must be {choices}, not {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise OptionError(name, f"must be true or false, not {value!r}.")
    return bool(value)


def matching(name: str, patterns: Iterable[Hashable], columns: Iterable[Hashable]) -> list[Any]:
    """The columns that the patterns name. The wildcards are * and ?, and these ignore case."""
    known = list(columns)
    found: list[Hashable] = []
    for each in patterns:
        if each in known or not isinstance(each, str) or not {"*", "?"} & set(each):
            found.append(each)
        elif fits := [c for c in known if fnmatchcase(str(c).casefold(), each.casefold())]:
            found += fits
        else:
            raise OptionError(
                name, f"has {each!r}, which no column matches. {closest(each, known)}"
            )
    return list(dict.fromkeys(found))
