"""Pins the public names, signatures and flags. Run this file to record an addition."""

import dataclasses
import importlib
import inspect
from pathlib import Path

import typer

from bknn_opt._cli import app

PINNED = Path(__file__).with_name("interface.txt")
REFERENCE = Path(__file__).parents[1] / "docs" / "command.md"
MODULES = ["", ".datasets", ".errors", ".report", ".sklearn", ".study"]
INTRODUCTION = """# Command reference

`bknn` is also `python -m bknn_opt`. Its exit status is 0 when done, 1 for an internal or solver
failure, 2 for bad input, 3 for infeasible, and 130 after Ctrl-C. A run writes all of its files or
none.

A flag that takes a list can be repeated, and its values add up; an empty value, as in `--rule ''`,
clears them. Quote an entry that holds a comma as in CSV: `--aux '"net, yearly",age'`.
A flag that takes one value keeps the last, with a note. `--estimate total,mean` adds a column
`statistic`, and `--linearised` then ends each name in `_total` or `_mean`.
"""


def parameters(name, function):
    yield f"{name}()"
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        where = place if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.description
        default = "" if each.default is each.empty else f" = {each.default!r}"
        if each.name != "self":
            yield f"{name}({where}: {each.name}{default})"


def members(name, cls):
    yield (
        f"{name}({', '.join(b.__name__ for b in cls.__bases__)})"
        if issubclass(cls, Exception)
        else name
    )
    fields = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    for member, value in sorted((dict.fromkeys(fields) | dict(vars(cls))).items()):
        if not member.startswith(("_", "set_")) or (member == "__init__" and not fields):
            yield from (
                parameters(f"{name}.{member}", value)
                if inspect.isfunction(value)
                else [f"{name}.{member}"]
            )


def commands(name="bknn", command=None):
    command = command or typer.main.get_command(app)
    yield name, command
    for child, each in getattr(command, "commands", {}).items():
        yield from commands(f"{name} {child}", each)


def interface():
    for suffix in MODULES:
        module = importlib.import_module(f"bknn_opt{suffix}")
        for name in module.__all__:
            value, full = getattr(module, name), f"bk{suffix}.{name}"
            if inspect.isclass(value):
                yield from members(full, value)
            else:
                yield from parameters(full, value) if callable(value) else [full]
    for name, command in commands():
        for each in command.params:
            default = "" if each.default is None or each.required else f" = {each.default!r}"
            yield f"{name} {' '.join(each.opts)}{default}"


def reference():
    lines, first_seen = [INTRODUCTION], {}
    for name, command in commands():
        if hasattr(command, "commands"):
            continue
        files = [each for each in command.params if not each.opts[0].startswith("-")]
        lines += [f"## `{name}{' FILE' * len(files)}`\n", command.help.replace("<", "&lt;") + "\n"]
        shared, rows = [], []
        for each in (p for p in command.params if p not in files):
            if first_seen.setdefault((each.opts[0], each.help), name) != name:
                shared.append(f"`{each.opts[0]}`")
                continue
            usage = ", ".join(each.opts) + ("" if each.is_flag else f" {each.metavar}")
            default = "required" if each.required else each.default or ""
            rows.append(f"| `{usage}` | {each.help} | {default} |")
        lines += ["| Flag | Meaning | Default |", "|---|---|---|", *rows, ""] if rows else []
        lines += [f"As above: {', '.join(shared)}.\n"] if shared else []
    return "\n".join(lines)


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_the_command_reference_is_current():
    assert reference() == REFERENCE.read_text(encoding="utf-8")


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n", encoding="utf-8")
    REFERENCE.write_text(reference(), encoding="utf-8")
