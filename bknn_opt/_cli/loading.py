"""From a file and flags to a table and a step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bknn_opt._checks import matching, several
from bknn_opt._cli.command import announce_compilation, handling
from bknn_opt._cli.flags import Many, Reading, items, parsed, since_cleared
from bknn_opt._faults import ErrorCollector, for_each
from bknn_opt._files import ReadOptions, Table, open_table
from bknn_opt._rules.syntax import Source
from bknn_opt._step import COLUMN_OPTIONS, NO_COLUMN, OPTIONS, Step, conditions_of
from bknn_opt._wording import flag_for, label_text
from bknn_opt.errors import InputError


@dataclass(frozen=True)
class Loaded:
    table: Table
    data: pd.DataFrame  # only the columns in use
    step: Step

    def columns(self, values: Many) -> list[str]:
        return [self.table.resolve(name) for name in items(values)]

    def matching(self, patterns: Sequence[str]) -> list[str]:
        return columns_like(self.table, patterns)

    def describe(self) -> list[str]:
        guesses = [f"  {guess}" for guess in self.table.guesses]
        size = f"Read {len(self.table):,} rows and {len(self.table.columns):,} columns"
        return [size + (", taking:" if guesses else ""), *guesses]


def step_from(*groups: Any) -> Step:
    """The step that some groups of flags describe. Each option has the flag of its own name."""
    given = {flag_for(name): value for group in groups for name, value in vars(group).items()}
    options = {
        name: given[flag_for(name)] for name in OPTIONS if given.get(flag_for(name)) is not None
    }
    for name, value in options.items():
        if name == "merge":
            options[name] = [items([group]) for group in since_cleared(value)]
        elif isinstance(value, list):
            options[name] = since_cleared(value) if name == "rules" else items(value)
        elif name == "k":
            options[name] = parsed("--k", value, int, "auto")
        elif name in COLUMN_OPTIONS:
            options[name] = value or None
    return Step(NO_COLUMN, NO_COLUMN).but(**options)


def read_options(reading: Reading) -> dict[str, Any]:
    """The flags that were given, as keywords of `ReadOptions`."""
    lists: dict[str, Any] = {n: items(getattr(reading, n)) for n in ("categorical", "numeric")}
    lists |= {name: since_cleared(getattr(reading, name)) for name in ("na", "keep", "skip_code")}
    options = vars(reading) | lists
    return {name: value for name, value in options.items() if value not in (None, [])}


def load(
    file: Path, reading: Reading, step: Step, also: Sequence[str] = (), groups: Sequence[str] = ()
) -> Loaded:
    """`also` names further columns to type, and `groups` those whose cells only name groups."""
    with handling("reading", file):
        table = open_table(file, ReadOptions(**read_options(reading)))
        step = resolved(table, step)
        data = typed(table, [step], also, groups)
    return Loaded(table, data, with_row_names(data, step))


def resolved(table: Table, step: Step) -> Step:
    """The step with its columns spelled as the file spells them."""

    def spelled(names: Any) -> Any:
        if isinstance(names, tuple):
            return tuple(for_each(spelled, names))
        return names if names in (None, NO_COLUMN) else table.resolve(str(names))

    with ErrorCollector() as errors:
        with errors.catching():
            _in_conditions(table, step)
        named = {key: value for key, value in step.keywords().items() if key in COLUMN_OPTIONS}
        found = for_each(spelled, named.values())
    return step.but(**dict(zip(named, found, strict=True)))


def with_row_names(data: pd.DataFrame, step: Step) -> Step:
    """The step with the rows of `exclude` as the data name them."""
    if not step.exclude:
        return step
    labels = {label_text(each): each for each in (data[step.id] if step.id else data.index)}
    return step.but(exclude=[labels.get(label_text(name), name) for name in step.exclude])


def columns_like(table: Table, patterns: Sequence[str]) -> list[str]:
    return list(map(table.resolve, matching("replicates", patterns, table.columns)))


def typed(
    table: Table,
    steps: Sequence[Step],
    also: Sequence[str] = (),
    groups: Sequence[str] = (),
    unreadable: dict[str, InputError] | None = None,
) -> pd.DataFrame:
    """The columns that the steps use, each read as its type.

    If the dictionary `unreadable` is given, all other columns are read too. One whose type is
    ambiguous is then left out, and its error is put in the dictionary.
    """
    named = {option: _named_by(option, steps) for option in COLUMN_OPTIONS}
    for name in (*named["target"], *named["id"]):
        if name in table.markers:
            raise InputError(f"{name!r} only marks skipped cells, so it is no --target or --id.")
    used = [*named["target"], *named["auxiliaries"], *named["classes"], *named["balance_on"]]
    identifiers = named.pop("id")
    grouping = [*named.pop("classes"), *named.pop("unit"), *map(table.resolve, groups)]
    amounts = [*(name for names in named.values() for name in names), *columns_like(table, also)]
    used += grouping + amounts
    used += [name for step in steps for name in _in_conditions(table, step)]
    wanted = used if unreadable is None else [*table.columns, *used]
    data = table.frame(
        [name for name in dict.fromkeys(wanted) if name not in identifiers],
        labels=identifiers,
        groups=[name for name in grouping if name not in amounts],
        doubts=unreadable,
    )
    if needed := [name for name in unreadable or () if name in (*used, *identifiers)]:
        table.frame(needed)  # raises their errors together
    data.index = pd.RangeIndex(1, len(data) + 1)
    for name in set(identifiers):
        if data[name].str.fullmatch(r"0|[1-9]\d{0,14}").all():
            data[name] = data[name].astype("Int64")
    announce_compilation()
    return data


def _named_by(option: str, steps: Sequence[Step]) -> list[Any]:
    """The columns that this option names in any of the steps."""
    names = [name for step in steps for name in several(option, getattr(step, option))]
    return [name for name in names if name != NO_COLUMN]


def _in_conditions(table: Table, step: Step) -> list[str]:
    found = for_each(lambda pair: _mentioned(table, *pair), conditions_of(step))
    return [name for names in found for name in names]


def _mentioned(table: Table, text: str, role: str) -> list[str]:
    source = Source(text, role)
    names = []
    for node in source.mentions():
        try:
            names.append(table.resolve(source.name(node, table.columns)))
        except InputError as error:
            source.fail(node, str(error))
    return names
