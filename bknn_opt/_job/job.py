"""The job file: how to read a table, the seed and the steps, as TOML. It is data, never executed.

Version 1 has the keys `version`, `seed` and `sweeps`, and these tables: `[read]` with the keywords
of `bknn_opt.read`, `[every_step]` with the options that the steps share, and a `[[step]]` for each
of the steps.

Version 2 adds what the steps cannot tell: a table `[scope]` with the rows and weights of the whole
run, the key `first_row`, the list `guesses` of rules that give way where a row cannot meet them,
and a table `[groups]`. It is written only where version 1 would lose these.
"""

from __future__ import annotations

import itertools
import os
import re
import tomllib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from bknn_opt._chain.chain import Chain
from bknn_opt._chain.structure import OF_GROUPS, SKIP_PATTERN, Followed
from bknn_opt._checks import optional, several, sweep_count, whole_number
from bknn_opt._faults import ErrorCollector
from bknn_opt._files import ReadOptions, atomic
from bknn_opt._files.formats.decoding import as_utf8
from bknn_opt._files.remarks import Remarks
from bknn_opt._job.groups import groups_from, groups_table
from bknn_opt._job.tables import (
    ALL_ROWS,
    check_options,
    check_read,
    guesses_from,
    known_keys,
    mentioned,
    plain_keywords,
    step_name,
    steps_from,
    with_nones,
)
from bknn_opt._messages.structure import evidence, shortened
from bknn_opt._rules.syntax import CURLY_QUOTES, first_parts, without
from bknn_opt._step import COLUMN_OPTIONS, NO_COLUMN, OPTIONS, Step, without_defaults
from bknn_opt._table.grouping import Groups
from bknn_opt._wording import listed, printable
from bknn_opt.errors import InputError

_VERSION_1 = ("version", "seed", "sweeps", "read", "every_step", "step")
_KEYS = {1: _VERSION_1, 2: (*_VERSION_1, "scope", "first_row", "guesses", "groups")}
_SCOPE = ("where", "exclude", "weights", "id")


@dataclass(frozen=True)
class Job:
    """The `where` and `exclude` of the scope add to those of each step, and bound the estimates."""

    steps: tuple[Step, ...]
    seed: int | None = None
    sweeps: int = 1
    read: dict[str, Any] = field(default_factory=dict)
    scope: Step | None = ALL_ROWS  # None if a job of version 1 leaves it open
    first_row: int | None = None  # if `exclude` counts the rows, the number of the first
    guesses: tuple[str, ...] = ()
    groups: Groups = field(default_factory=Groups)

    @classmethod
    def of(cls, chain: Chain, shared: Step | None) -> Job:
        """The job that repeats a chain, which was run with these `shared` options."""
        guesses = chain.rules.guessed
        groups = chain.table.groups
        if shared is None:
            return cls(
                chain.steps, chain.seed, chain.sweeps, scope=None, guesses=guesses, groups=groups
            )
        scope = ALL_ROWS.but(**{key: getattr(shared, key) for key in _SCOPE})
        left_out = set(scope.exclude)
        steps = tuple(
            step.but(
                where=without(step.where, scope.where),
                exclude=[row for row in step.exclude if row not in left_out],
            )
            for step in chain.steps
        )
        job = cls(steps, chain.seed, chain.sweeps, scope=scope, guesses=guesses, groups=groups)
        index = chain.table.data.index
        if job._excludes_by_index and index.tolist() == list(range(len(index))):
            return replace(job, first_row=0)
        return job

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Job:
        content = _read_toml(path)
        try:
            return cls._checked(content)
        except InputError as error:
            raise InputError(f"In the job {path}, {error}") from None

    @classmethod
    def _checked(cls, content: dict[str, Any]) -> Job:
        version = content.get("version")
        if (
            not isinstance(version, int | float)
            or isinstance(version, bool)
            or version not in _KEYS
        ):
            found = "is missing" if version is None else f"is {version!r}"
            raise InputError(
                f"the key 'version' {found}, and this release reads versions {listed(list(_KEYS))}."
            )
        if version == 2 and "scope" not in content:
            raise InputError("the key 'version' is 2, which needs a table [scope], even if empty.")
        known_keys("", content, _KEYS[int(version)])
        read_keys = [each.name for each in fields(ReadOptions)]
        read = known_keys("[read], ", content.get("read", {}), read_keys)
        check_read(read)
        given = known_keys("[scope], ", content.get("scope", {}), _SCOPE)
        check_options("[scope]", given)
        shared = known_keys("[every_step], ", content.get("every_step", {}), OPTIONS)
        check_options("[every_step]", shared)
        inherited = {key: given[key] for key in ("weights", "id") if key in given}
        steps = steps_from(content.get("step", []), inherited | shared)
        scope = ALL_ROWS.but(**with_nones(given))
        if scope.exclude and steps:  # the first step's id names the rows of the whole chain
            scope = without_defaults(scope.but(id=steps[0].id))
        first_row = content.get("first_row")
        if repr(first_row) not in ("None", "0", "1"):  # 1.0 and true equal 1, but count no rows
            raise InputError(f"the key 'first_row' must be 0 or 1, not {first_row!r}.")
        return cls(
            steps,
            optional(partial(whole_number, least=0))("the key 'seed'", content.get("seed")),
            sweep_count("the key 'sweeps'", content.get("sweeps", 1)),
            read,
            None if version == 1 and _may_hide_a_scope(steps) else scope,
            first_row,
            guesses_from(content.get("guesses", [])),
            groups_from(content.get("groups")),
        )

    def check(self, resolve: Callable[[Any], object], known: Collection[Hashable]) -> None:
        """`resolve` raises an `InputError` for a name that means none of the `known` columns."""
        places = {step_name(n, step.target): step for n, step in enumerate(self.steps, 1)}
        places = {"[scope]": self.scope or ALL_ROWS} | places
        places["the guesses"] = ALL_ROWS.but(rules=self.guesses)
        with ErrorCollector() as errors:
            for place, key in itertools.product(places, (*COLUMN_OPTIONS, "where", "rules")):
                for value in several(key, getattr(places[place], key)):
                    with errors.catching(f"In the job, {place}, key {key!r}"):
                        names = [value] if key in COLUMN_OPTIONS else mentioned(key, value, known)
                        for name in names:
                            if name != NO_COLUMN:
                                resolve(name)
            for name in (*self.groups.columns, *(each.column for each in self.groups.fixed or ())):
                with errors.catching("In the job, [groups]"):
                    resolve(name)

    def renumbered(self, labels: Sequence[Hashable]) -> Job:
        """The job with the row numbers in `exclude` replaced by those rows' `labels`.

        The command counts rows from 1 and pandas from 0, and a job may pass between them.
        """
        first = self.first_row
        if first is None or not self._excludes_by_index:
            return self

        uses = Counter(labels)

        def relabelled(step: Step) -> Step:
            numbers = range(first, first + len(labels))
            if unknown := [repr(row) for row in step.exclude if row not in numbers]:
                raise InputError(
                    f"The job excludes {listed(unknown)}, but the rows count from {first} to "
                    f"{numbers[-1]}. Correct the key 'exclude'."
                )
            named = [labels[numbers.index(row)] for row in step.exclude]
            if shared := [repr(label) for label in named if uses[label] > 1]:
                raise InputError(
                    f"The job excludes {listed(shared)}, which other rows are called too. Give "
                    "each row its own name in the index, or name an id."
                )
            return step.but(exclude=named)

        steps = tuple(map(relabelled, self.steps))
        scope = self.scope and relabelled(self.scope)
        return replace(self, steps=steps, scope=scope, first_row=None)

    def write(
        self,
        path: str | os.PathLike[str],
        structure: Sequence[Followed] = (),
        left: Mapping[Hashable, str] | None = None,
    ) -> None:
        """Comments give the evidence for the `structure`, and name the columns that were `left`."""
        import tomlkit

        version = self._lowest_version()
        scope = plain_keywords(without_defaults(self.scope)) if self.scope and version == 2 else {}
        scope = {key: scope[key] for key in _SCOPE if key in scope}
        steps = [plain_keywords(step) for step in self.steps]
        for options in steps:
            for key in ("weights", "id"):
                if key in scope and options.setdefault(key, False) == scope[key]:
                    del options[key]
        shared = _shared_options(steps)
        document = tomlkit.document()
        document.update({"version": version, "seed": self.seed, "sweeps": self.sweeps})
        if version == 2 and self.first_row is not None and self._excludes_by_index:
            document["first_row"] = self.first_row
        for name, why in (left or {}).items():
            document.add(tomlkit.comment(printable(f"No step: {name} {why}")))
        _add_structure(document, structure, self.guesses)
        if self.read:
            document["read"] = self.read
        if version == 2:
            document["scope"] = scope
        if self.groups.labels:
            document["groups"] = groups_table(self.groups, structure)
        if shared:
            document["every_step"] = shared
        document.add(tomlkit.nl())
        guessed = [each.columns for each in structure if each.kind == SKIP_PATTERN and each.guessed]
        document["step"] = tables = tomlkit.aot()
        for step, options in zip(self.steps, steps, strict=True):
            table = tomlkit.table()
            table.update({key: value for key, value in options.items() if key not in shared})
            if step.target in guessed and "where" in table:
                table["where"].comment("a guess")
            tables.append(table)
        with atomic(path) as temporary:
            temporary.write_text(tomlkit.dumps(document), encoding="utf-8")

    def _lowest_version(self) -> int:
        if self.guesses or self.groups.labels:
            return 2
        if self.scope is None:
            return 1
        restricted = self.scope.where is not None or self.scope.exclude
        counts_rows = self.first_row is not None and self._excludes_by_index
        drops_weights = self.scope.weights is not None and any(
            step.weights is None for step in self.steps
        )
        lost = restricted or counts_rows or drops_weights or _may_hide_a_scope(self.steps)
        return 2 if lost else 1

    @property
    def _excludes_by_index(self) -> bool:
        """The first step's `id`, if it has one, names the rows for all."""
        steps = [*self.steps, self.scope or ALL_ROWS]
        return steps[0].id is None and any(step.exclude for step in steps)


def _add_structure(document: Any, structure: Sequence[Followed], guesses: Sequence[str]) -> None:
    """A comment for each skip pattern and declared rule, and a line for each guessed rule."""
    import tomlkit

    for each in structure:
        rule = f"{shortened(each.rule)} ({evidence(each)})"
        if each.kind == SKIP_PATTERN:
            document.add(tomlkit.comment(printable(f"Asked: {listed(each.columns)} if {rule}")))
        elif not each.guessed and each.kind not in OF_GROUPS:
            document.add(tomlkit.comment(f"Rule: {rule}"))
    if guesses:
        comments = {each.rule: evidence(each) for each in structure if each.kind != SKIP_PATTERN}
        document["guesses"] = lines = tomlkit.array()
        for rule in guesses:
            lines.add_line(rule, comment=comments.get(rule))
        lines.add_line(indent="")


def _read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file as TOML, whatever encoding and line ends an editor gave it."""
    try:
        raw, encoding = as_utf8(Path(path).expanduser().read_bytes(), None, Remarks())
    except OSError as error:
        raise InputError(f"Cannot read the job {path}: {error.strerror}.") from None
    except InputError:
        raise InputError(f"The job {path} is not TOML in UTF-8. Save it as plain text.") from None
    lines = [line.decode() for line in raw.splitlines()]
    try:
        content = tomllib.loads("\n".join([*lines, ""]))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"The job {path} is not TOML: {_explain_syntax_error(error, lines)}"
        ) from None
    if encoding.doubt:
        raise InputError(f"The job {path} has accented text in an unknown encoding. Use UTF-8.")
    return content


def _explain_syntax_error(error: Exception, lines: list[str]) -> str:
    place = re.search(r"at line (\d+)", str(error))
    number = min(int(place[1]), len(lines)) if place else len(lines)
    if curly := CURLY_QUOTES.search(lines[number - 1]):
        return (
            f'{error}. Line {number} has the curly quote {curly[0]}. Put straight quotes (") '
            "round text, and use a plain text editor."
        )
    return str(error)


def _shared_options(steps: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """The options for `[every_step]`: those that two or more steps all have in common."""
    if len(steps) < 2:
        return {}
    return {
        key: value
        for key, value in steps[0].items()
        if key not in ("target", "auxiliaries") and all(each.get(key) == value for each in steps)
    }


def _may_hide_a_scope(steps: Sequence[Step]) -> bool:
    """Whether version 1 would leave the scope of the run ambiguous.

    It writes the run's `where` into every step, where it looks like a skip pattern that they
    share. Without steps, it does not record the weights either.
    """
    if not steps:
        return True
    conditions = set.intersection(*(first_parts(step.where) for step in steps))
    return bool(conditions or set.intersection(*(set(step.exclude) for step in steps)))
