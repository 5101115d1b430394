"""From a file and flags to a table and a step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bknn_opt._checks import several
from bknn_opt._cli.command import announce_compilation, handling
from bknn_opt._cli.flags import Many, Reading, items, parsed, since_cleared
from bknn_opt._files import ReadOptions, Table, open_table
from bknn_opt._rules.syntax import Source
from bknn_opt._step import COLUMN_OPTIONS, OPTIONS, Step
from bknn_opt._wording import flag_for, label_text
from bknn_opt.errors import InputError


@dataclass(frozen=True)
class Loaded:
    table: Table
    data: pd.DataFrame  # only the columns in use
    step: Step

    def columns(self, values: Many) -> list[str]:
        return [self.table.resolve(name) for name in items(values)]

    def describe(self) -> list[str]:
        guesses = [f"  {guess}" for guess in self.table.guesses]
        size = f"Read {len(self.table):,} rows and {len(self.table.columns):,} columns"
        return [size + (", taking:" if guesses else ""), *guesses]


def step_from(*groups: Any) -> Step:
    """The step that some groups of flags describe. Each option has the flag of its own name."""
    given = {flag_for(name): value for group in groups for name, value in vars(group).items()}
    options = {name: given[flag_for(name)] for name in OPTIONS if flag_for(name) in given}
    for name, value in options.items():
        if name == "merge":
            options[name] = [items([group]) for group in since_cleared(value)]
        elif isinstance(value, list):
            options[name] = since_cleared(value) if name == "rules" else items(value)
        elif name == "k":
            options[name] = parsed("--k", value, int, "auto")
        elif name in COLUMN_OPTIONS:
            options[name] = value or None
    return Step(**options)


def load(
    file: Path, reading: Reading, step: Step, also: Sequence[str] = (), groups: Sequence[str] = ()
) -> Loaded:
    """`also` names further columns to type, and `groups` those whose cells only name groups."""
    lists: dict[str, Any] = {n: items(getattr(reading, n)) for n in ("categorical", "numeric")}
    lists |= {name: since_cleared(getattr(reading, name)) for name in ("na", "keep", "skip_code")}
    with handling("reading", file):
        table = open_table(file, ReadOptions(**vars(reading) | lists))
        step = step.but(**{name: _resolved(table, getattr(step, name)) for name in COLUMN_OPTIONS})
        data = _typed(table, step, *(_resolved(table, tuple(each)) for each in (also, groups)))
    if step.exclude:
        labels = {label_text(each): each for each in (data[step.id] if step.id else data.index)}
        step = step.but(exclude=[labels.get(name, name) for name in step.exclude])
    announce_compilation()
    return Loaded(table, data, step)


def _resolved(table: Table, names: Any) -> Any:
    if isinstance(names, tuple):
        return tuple(map(table.resolve, names))
    return names and table.resolve(names)


def _typed(table: Table, step: Step, also: Sequence[str], groups: Sequence[str]) -> pd.DataFrame:
    named = {option: several(option, getattr(step, option)) for option in COLUMN_OPTIONS}
    identifiers, grouping = named.pop("id"), [*named.pop("classes"), *groups]
    amounts = [*(name for names in named.values() for name in names), *also]
    used = [*step.target, *step.auxiliaries, *step.classes, *(step.balance_on or ()), *grouping]
    used += amounts + [name for rule in step.rules for name in _mentioned(table, rule, "rule")]
    used += [] if step.where is None else _mentioned(table, step.where, "where condition")
    for name in (*step.target, step.id):
        if name in table.markers:
            raise InputError(f"{name!r} only marks skipped cells, so it is no --target or --id.")
    data = table.frame(
        [name for name in dict.fromkeys(used) if name not in identifiers],
        labels=identifiers,
        groups=[name for name in grouping if name not in amounts],
    )
    data.index = pd.RangeIndex(1, len(data) + 1)
    if step.id and data[step.id].str.fullmatch(r"0|[1-9]\d{0,14}").all():
        data[step.id] = data[step.id].astype("Int64")
    return data


def _mentioned(table: Table, text: str, role: str) -> list[str]:
    source, names = Source(text, role), []
    for node in source.mentions():
        try:
            names.append(table.resolve(source.name(node)))
        except InputError as error:
            source.fail(node, str(error))
    return names
