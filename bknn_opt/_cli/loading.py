"""From a file and flags to the library's arguments."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bknn_opt._cli.command import announce_compilation
from bknn_opt._cli.flags import Many, Reading, Setup, items, since_cleared
from bknn_opt._files import ReadOptions, Table, open_table
from bknn_opt._survey.syntax import Source
from bknn_opt._wording import label_text
from bknn_opt.errors import InputError


@dataclass(frozen=True)
class Loaded:
    table: Table
    arguments: dict[str, Any]  # the data, with only the columns in use, and the options

    def columns(self, values: Many) -> list[str]:
        return _columns(self.table, values)

    def describe(self) -> list[str]:
        guesses = [f"  {guess}" for guess in self.table.guesses]
        size = f"Read {len(self.table):,} rows and {len(self.table.columns):,} columns"
        return [size + (", taking:" if guesses else ""), *guesses]


def load(
    setup: Setup, reading: Reading, also: Sequence[str] = (), *, groups: Sequence[str] = ()
) -> Loaded:
    """`also` names further columns to type, and `groups` those whose cells only name groups."""
    lists: dict[str, Any] = {
        name: items(getattr(reading, name)) for name in ("categorical", "numeric")
    }
    lists |= {name: since_cleared(getattr(reading, name)) for name in ("na", "keep", "skip_code")}
    table = open_table(setup.file, ReadOptions(**dataclasses.asdict(reading) | lists))

    named: dict[str, Any] = {
        "target": _columns(table, setup.target),
        "auxiliaries": _columns(table, setup.aux),
        "classes": _columns(table, setup.classes),
        "balance_on": None if setup.balance_on is None else _columns(table, setup.balance_on),
    }
    weights, id_column = (name and table.resolve(name) for name in (setup.weights, setup.id))
    rules = since_cleared(setup.rule)
    amounts = [*named["target"], *named["auxiliaries"], *(named["balance_on"] or ())]
    amounts += [table.resolve(name) for name in (*also, weights) if name]
    grouping = [*named["classes"], *(table.resolve(name) for name in groups)]
    used = [*(name for names in named.values() for name in names or ()), *grouping, *amounts]
    used += [name for rule in rules for name in _mentioned(table, rule, "rule")]
    used += [] if setup.where is None else _mentioned(table, setup.where, "where condition")
    for name in (*named["target"], id_column):
        if name in table.markers:
            raise InputError(f"{name!r} only marks skipped cells, so it is no --target or --id.")
    identifiers = [id_column] if id_column else []
    data = table.frame(
        [name for name in dict.fromkeys(used) if name not in identifiers],
        labels=identifiers,
        groups=[name for name in grouping if name not in amounts],
    )
    data.index = pd.RangeIndex(1, len(data) + 1)
    if id_column and data[id_column].str.fullmatch(r"0|[1-9]\d{0,14}").all():
        data[id_column] = data[id_column].astype("Int64")

    exclude: list[Any] = items(setup.exclude)
    if exclude:
        labels = {label_text(each): each for each in (data[id_column] if id_column else data.index)}
        exclude = [labels.get(name, name) for name in exclude]
    announce_compilation()
    options = {
        "weights": weights or None,
        "merge": [items([group]) for group in since_cleared(setup.merge)],
        "id": id_column or None,
        "where": setup.where,
        "exclude": exclude,
        "rules": rules,
        "max_k": setup.max_k,
        "n_jobs": setup.jobs,
        "rng": setup.seed,
    }
    return Loaded(table, {"data": data} | named | options)


def _columns(table: Table, values: Many) -> list[str]:
    return [table.resolve(name) for name in items(values)]


def _mentioned(table: Table, text: str, role: str) -> list[str]:
    source, names = Source(text, role), []
    for node in source.mentions():
        try:
            names.append(table.resolve(source.name(node)))
        except InputError as error:
            source.fail(node, str(error))
    return names
