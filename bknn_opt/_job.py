"""The job file: how to read a table, the seed and the steps, as TOML. It is data, never executed.

Version 1 has the keys `version`, `seed` and `sweeps`, a table `[read]` with the keywords of
`bknn_opt.read`, a table `[every_step]` with options that the steps share, and a `[[step]]` for
each.
"""

from __future__ import annotations

import os
import tomllib
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bknn_opt._checks import optional, several, whole_number
from bknn_opt._compute.random import seed_from
from bknn_opt._files import ReadOptions, atomic
from bknn_opt._rules.syntax import Source
from bknn_opt._step import COLUMN_OPTIONS, OPTIONS, Step
from bknn_opt._wording import closest, listed
from bknn_opt.errors import InputError

VERSION = 1
_KEYS = ("version", "seed", "sweeps", "read", "every_step", "step")


@dataclass(frozen=True)
class Job:
    steps: tuple[Step, ...]
    seed: int | None = None
    sweeps: int = 1
    read: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Job:
        try:
            content = tomllib.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
            return cls._of(content)
        except OSError as error:
            raise InputError(f"Cannot read the job {path}: {error.strerror}.") from None
        except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
            raise InputError(f"The job {path} is not TOML in UTF-8: {error}") from None
        except InputError as error:
            raise InputError(f"In the job {path}, {error}") from None

    @classmethod
    def _of(cls, content: dict[str, Any]) -> Job:
        if (version := content.get("version")) != VERSION or isinstance(version, bool):
            found = "is missing" if version is None else f"is {version!r}"
            raise InputError(
                f"the key 'version' {found}, and this release reads version {VERSION}."
            )
        _known("", content, _KEYS)
        read = _known("[read], ", content.get("read", {}), [f.name for f in fields(ReadOptions)])
        for key, value in read.items():
            with _blaming(f"[read], key {key!r}"):
                if not isinstance(value, _READ_TYPES.get(key, str | int | float | list | dict)):
                    raise InputError(f"it cannot be {value!r}.")
                ReadOptions(**{key: value})
        shared = _known("[every_step], ", content.get("every_step", {}), OPTIONS)
        _options("[every_step]", shared)
        if not isinstance(given := content.get("step", []), list):
            raise InputError("the key 'step' must be a list of tables, each headed [[step]].")
        steps = []
        for place, own in enumerate(given, 1):
            options = shared | _known(f"step {place}, ", own, OPTIONS)
            target = options.get("target", [])
            name = step_name(place, target if isinstance(target, list) else [target])
            for key in ("target", "auxiliaries"):
                if key not in options:
                    raise InputError(f"{name} lacks the key {key!r}.")
            _options(name, options)
            steps.append(Step(**options))
        seed = optional(partial(whole_number, least=0))("the key 'seed'", content.get("seed"))
        return cls(
            tuple(steps), seed, whole_number("the key 'sweeps'", content.get("sweeps", 1)), read
        )

    def check(self, resolve: Callable[[Any], object]) -> None:
        """`resolve` raises an `InputError` for a name that is no column of the table."""
        for place, step in enumerate(self.steps, 1):
            for key in (*COLUMN_OPTIONS, "where", "rules"):
                with _blaming(f"In the job, {step_name(place, step.target)}, key {key!r}"):
                    for name in several(key, getattr(step, key)):
                        for each in [name] if key in COLUMN_OPTIONS else _mentioned(key, name):
                            resolve(each)

    def write(
        self,
        path: str | os.PathLike[str],
        guessed: Collection[Hashable] = (),
        left: Mapping[Hashable, str] | None = None,
    ) -> None:
        """Comments mark the `guessed` skip patterns, and name the columns that were `left`."""
        import tomlkit

        steps = [{k: _plain(k, v) for k, v in step.keywords().items()} for step in self.steps]
        shared = {
            key: value
            for key, value in (steps[0] if len(steps) > 1 else {}).items()
            if key not in ("target", "auxiliaries")
            and all(each.get(key) == value for each in steps)
        }
        document = tomlkit.document()
        document.update({"version": VERSION, "seed": self.seed, "sweeps": self.sweeps})
        for name, why in (left or {}).items():
            document.add(tomlkit.comment(" ".join(f"Not used: {name} {why}".split())))
        document.update({k: v for k, v in (("read", self.read), ("every_step", shared)) if v})
        document.add(tomlkit.nl())
        document["step"] = tables = tomlkit.aot()
        for step, options in zip(self.steps, steps, strict=True):
            table = tomlkit.table()
            table.update({key: value for key, value in options.items() if key not in shared})
            if step.target[0] in guessed and "where" in table:
                table["where"].comment("a guess")
            tables.append(table)
        with atomic(path) as temporary:
            temporary.write_text(tomlkit.dumps(document), encoding="utf-8")


_READ_TYPES: dict[str, Any] = dict.fromkeys(
    ("format", "encoding", "sep", "decimal", "thousands"), str
)
_READ_TYPES["sheet"] = str | int


def step_name(place: int, target: Sequence[Hashable]) -> str:
    return f"step {place}" + f" ({listed(target)})" * bool(target)


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _known(place: str, table: Any, keys: Collection[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"{place}there must be a table of keys, not {table!r}.")
    for key in table.keys() - set(keys):
        raise InputError(f"{place}the key {key!r} is unknown. {closest(key, keys)}")
    return table


def _options(place: str, options: dict[str, Any]) -> None:
    """Check each key on its own, so that the error can name it."""
    for key, value in options.items():
        with _blaming(f"{place}, key {key!r}"):
            if isinstance(value, dict):
                raise InputError("it cannot be a table.")
            step = Step("", "").but(**{key: value})
            seed_from(step.rng)
            for text in several(key, getattr(step, key)) if key in ("where", "rules") else ():
                _mentioned(key, text)


def _mentioned(key: str, text: str) -> list[str]:
    source = Source(text, "rule" if key == "rules" else "where condition")
    return [source.name(node) for node in source.mentions()]


def _plain(key: str, value: Any, nested: bool = False) -> Any:
    # A tuple within a list of names is one name, and would be read back as several.
    if isinstance(value, tuple) and (key or nested):
        parts = [_plain("", each, key == "merge") for each in value]
        return parts[0] if key == "target" and len(parts) == 1 else parts
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float):
        raise InputError(
            f"A job file holds only text and numbers, so it cannot hold {key or 'the name'} "
            f"{value!r}."
        )
    return value
