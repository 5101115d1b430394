"""Convert between a job file's tables and the options of steps. Each error names its key."""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from bknn_opt._compute.random import seed_from
from bknn_opt._faults import ErrorCollector, for_each
from bknn_opt._files import ReadOptions
from bknn_opt._rules.syntax import Source
from bknn_opt._step import ADDING_UP, NO_COLUMN, OPTIONS, Step, changed_options
from bknn_opt._wording import closest, listed
from bknn_opt.errors import InputError

ALL_ROWS = Step(NO_COLUMN, NO_COLUMN)
_READ_TYPES: dict[str, Any] = {
    "format": str,
    "encoding": str,
    "sep": str,
    "decimal": str,
    "thousands": str,
    "sheet": str | int,
    "skip_rows": int,
    "label_rows": int,
}


def steps_from(given: Any, shared: dict[str, Any]) -> tuple[Step, ...]:
    if not isinstance(given, list):
        raise InputError("the key 'step' must be a list of tables, each headed [[step]].")
    steps = []
    for place, own in enumerate(given, 1):
        options = shared | known_keys(f"step {place}, ", own, OPTIONS)
        target = options.get("target", [])
        name = step_name(place, target if isinstance(target, list) else [target])
        for key in ("target", "auxiliaries"):
            if key not in options:
                raise InputError(f"{name} lacks the key {key!r}.")
        check_options(name, options)
        with errors_at(name):
            steps.append(Step(**with_nones(options)))
    return tuple(steps)


def guesses_from(given: Any) -> tuple[str, ...]:
    with errors_at("the key 'guesses'"):
        if not isinstance(given, list):
            raise InputError(f"it must be a list of rules, not {given!r}.")
        for_each(partial(mentioned, "rules"), given)
    return tuple(given)


def with_nones(options: dict[str, Any]) -> dict[str, Any]:
    """TOML has no None, so `false` turns off an option that is off by default."""
    off = {key for key, value in options.items() if value is False and OPTIONS[key].default is None}
    return options | dict.fromkeys(off)


def check_read(read: dict[str, Any]) -> None:
    for key, value in read.items():
        with errors_at(f"[read], key {key!r}"):
            kind = _READ_TYPES.get(key, str | int | float | list | dict)
            if not isinstance(value, kind) or (isinstance(value, bool) and key in _READ_TYPES):
                raise InputError(f"it cannot be {value!r}.")
            ReadOptions(**{key: value})
    with errors_at("[read]"):
        ReadOptions(**read)


def step_name(place: int, target: Sequence[Hashable]) -> str:
    return f"step {place} ({listed(target)})" if target else f"step {place}"


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def known_keys(place: str, table: Any, keys: Collection[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{place}there must be a table of keys, not {table!r}.")
    for key in table:
        if key not in keys:
            raise InputError(f"{place}the key {key!r} is unknown. {closest(key, keys)}")
    return table


def check_options(place: str, options: dict[str, Any]) -> None:
    """Check each key on its own, so that the error can name it."""
    with ErrorCollector() as errors:
        for key, value in options.items():
            with errors.catching(f"{place}, key {key!r}"):
                if isinstance(value, dict):
                    raise InputError("it cannot be a table.")
                step = ALL_ROWS.but(**with_nones({key: value}))
                seed_from(step.rng)
                if key == "rules":
                    for_each(partial(mentioned, key), step.rules)
                elif key == "where" and step.where is not None:
                    mentioned(key, value)


def mentioned(key: str, text: str, known: Collection[Hashable] = ()) -> list[str]:
    """The columns that a rule or a condition names. Bad syntax raises an `InputError`."""
    source = Source(text, "rule" if key == "rules" else "where condition")
    return [source.name(node, known) for node in source.mentions()]


def plain_keywords(step: Step) -> dict[str, Any]:
    """With the defaults that the step names, which prevail over shared options."""
    named = {key: value for key, value in step.keywords().items() if key not in ADDING_UP}
    options = named | changed_options(step)
    return {
        key: False if options[key] is None else plain(key, options[key])
        for key in OPTIONS
        if key in options
    }


def plain(key: str, value: Any, nested: bool = False) -> Any:
    # A tuple within a list of names is one name, and would be read back as several.
    if isinstance(value, tuple) and (key or nested):
        parts = [plain("", each, key == "merge") for each in value]
        return parts[0] if key == "target" and len(parts) == 1 else parts
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        fits = not re.search("[\ud800-\udfff]", value)  # half a character has no UTF-8
    elif isinstance(value, datetime.date):
        fits = not getattr(value, "nanosecond", 0)
    else:
        fits = isinstance(value, int | float)
    if not fits:
        raise InputError(
            f"A job file holds only text, numbers and dates, so it cannot hold {key or 'the name'} "
            f"{value!r}."
        )
    return value
