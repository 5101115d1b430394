"""The text of a rule: its syntax tree, and errors that point at a spot in it."""

from __future__ import annotations

import ast
import datetime
import keyword
import re
import unicodedata
import warnings
from collections.abc import Collection, Hashable, Iterable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from bknn_opt._table.grouping import OtherWave, column_of
from bknn_opt._wording import closest, label_text
from bknn_opt.errors import InputError

CURLY_QUOTES = re.compile("[‘’‚‛“”„‟«»‹›]")  # what word processors make of ' and "

_MAX_LENGTH = 5000  # not counting quoted names and values, whose length the data decide
_MAX_DEPTH = 100
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'?|"(?:\\.|[^"\\])*"?|`[^`]+`|[`#]""")
_BREAK = re.compile(r"[\r\n\t]")

Mention = ast.Name | ast.Attribute  # a place that names a column: x, donor.x or previous.x


def prefix(node: Mention) -> str | None:
    """The word before the dot, if there is one."""
    return getattr(node.value, "id", None) if isinstance(node, ast.Attribute) else None


class Source:
    """A rule parsed by `ast`, which runs nothing.

    A column is named plainly, in backticks, or by a Python literal as in `column('a\\tb')`.
    """

    def __init__(self, text: str, role: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"A {role} must be a condition written as text, not {text!r}.")
        self._role = role
        self._typed = text.strip()
        self.text = _BREAK.sub(" ", self._typed)
        if len(_QUOTED.sub("x", self.text)) > _MAX_LENGTH:
            raise InputError(f"A {role} may have {_MAX_LENGTH:,} characters. Split this one.")
        # A name in backticks becomes xxx… of the same length: Python can then parse the text, and
        # positions in it still match what the user typed.
        self._plain = _QUOTED.sub(self._unquote, self.text)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                tree = ast.parse(self._plain, mode="eval").body
        except SyntaxError as error:
            at = min(error.offset - 1, len(self.text)) if error.offset else len(self.text)
            self._fail(at, at + 1, f"It cannot be read here. {_hint(self._plain[at : at + 1])}")
        except (RecursionError, MemoryError, ValueError):
            self._fail(0, 1, "It cannot be read.")
        level: list[ast.AST] = [tree]
        for _ in range(_MAX_DEPTH):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
        if level:
            self._fail(0, 1, "It is nested too deeply. Split it.")
        calls = _ColumnCalls(self)
        self.tree: ast.expr = calls.visit(tree)
        self._literals = calls.literals

    def name(self, node: Mention, known: Iterable[Hashable] = ()) -> str:
        """The column name as text, without a prefix or quotes.

        A line break or tab in backticks counts as a space, unless a `known` column has it there.
        """
        if node in self._literals:
            return str(self._literals[node])
        start, stop = self._span(node)
        if isinstance(node, ast.Attribute):
            start = self._plain.rindex(".", start, stop) + 1
        typed = self._typed[start:stop].strip().strip("`")
        spaced = _BREAK.sub(" ", typed)
        if typed != spaced and any(str(each).casefold() == typed.casefold() for each in known):
            return typed
        return spaced

    def candidates(self, node: Mention, known: Iterable[Hashable]) -> list[Hashable]:
        """The columns that a name may mean. Case is ignored unless it tells columns apart."""
        columns = list(dict.fromkeys(known))
        text = self.name(node, columns)
        any_case = [column for column in columns if str(column).casefold() == text.casefold()]
        exact = [column for column in any_case if str(column) == text]
        # The number 1 and the text "1" look the same, but are quoted differently.
        spelling = quoted(self._literals.get(node, text))
        return [column for column in exact if quoted(column) == spelling] or exact or any_case

    def column(self, node: Mention, known: Collection[Hashable]) -> Hashable:
        """The one column that a name means."""
        candidates = self.candidates(node, known)
        if not candidates:
            text = self.name(node)
            self.fail(node, f"There is no column {text!r}. {closest(text, known)}")
        if len(candidates) > 1:
            choices = " or ".join(map(repr, candidates))
            self.fail(node, f"This could be the column {choices}. Spell it exactly, or rename one.")
        return candidates[0]

    def mentions(self) -> list[Mention]:
        """Every place that names a column."""
        nodes = list(ast.walk(self.tree))
        not_columns = {n.func for n in nodes if isinstance(n, ast.Call)}
        not_columns |= {n.value for n in nodes if isinstance(n, ast.Attribute)}
        return [n for n in nodes if isinstance(n, Mention) and n not in not_columns]

    def parts(self) -> list[str]:
        """The conditions that a top-level "and" joins, or the whole text if there is none."""

        def split(node: ast.expr) -> list[ast.expr]:
            if isinstance(node, ast.BoolOp) and isinstance(node.op, ast.And):
                return [part for each in node.values for part in split(each)]
            return [node]

        return [self._typed[slice(*self._span(node))] for node in split(self.tree)]

    def fail(self, node: ast.expr, problem: str) -> NoReturn:
        self._fail(*self._span(node), problem)

    def _span(self, node: ast.expr) -> tuple[int, int]:
        raw = self._plain.encode()  # ast counts bytes
        return len(raw[: node.col_offset].decode()), len(raw[: node.end_col_offset].decode())

    def _unquote(self, match: re.Match[str]) -> str:
        if match[0] in ("`", "#"):
            advice = "Backticks go round a whole name. Write one that holds a backtick as "
            self._fail(*match.span(), f"This has no meaning here. {advice}{quoted('a`b')}.")
        return "x" * len(match[0]) if match[0].startswith("`") else match[0]

    def _fail(self, start: int, stop: int, problem: str) -> NoReturn:
        pointer = " " * start + "^" * max(stop - start, 1)
        raise InputError(
            f"This {self._role} cannot be used:\n    {self.text}\n    {pointer}\n{problem}"
        ) from None


class _ColumnCalls(ast.NodeTransformer):
    """Replaces each `column(...)` by a name node, and records its argument in `literals`."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.literals: dict[Mention, object] = {}

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node.func:
            case ast.Name(id="column") | ast.Attribute(ast.Name(), "column") as name:
                if len(node.args) == 1 and not node.keywords:
                    with suppress(ValueError, TypeError, OverflowError):
                        self.literals[name] = ast.literal_eval(node.args[0])
                        return ast.copy_location(name, node)
                self._source.fail(node, "column() takes one name, as in column('net income').")
        return self.generic_visit(node)


def _hint(character: str) -> str:
    if CURLY_QUOTES.match(character):
        return "This is a curly quote. Write a straight one, ' or \"."
    return "Write == to compare." if character == "=" else "Put awkward names in `backticks`."


def quoted(name: object) -> str:
    """A column's name as a rule must spell it, in printable characters on one line."""
    if isinstance(name, np.number | np.bool_):
        name = name.item()
    if not isinstance(name, str) and _is_literal(name):
        return f"column({name!r})"
    text = str(name)
    if not text or "`" in text or not text.isprintable():
        return f"column({text!r})"
    plain = text.isidentifier() and unicodedata.is_normalized("NFKC", text)
    return text if plain and not keyword.iskeyword(text) and text != "donor" else f"`{text}`"


def literal(value: Any) -> str:
    """A cell's value as a condition must write it."""
    if isinstance(value, datetime.date):
        return repr(value.isoformat())
    plain = isinstance(value, Real | np.bool_ | Decimal) and abs(float(value)) < 2**53
    return label_text(value) if plain else repr(label_text(value))


def _is_literal(value: object) -> bool:
    try:
        return bool(ast.literal_eval(repr(value)) == value)
    except (ValueError, SyntaxError):
        return False


def columns_in(
    text: str | None, known: Iterable[Hashable], role: str = "where condition"
) -> list[Hashable]:
    """The columns that a condition names, whatever their case."""
    return [column_of(name) for name in cells_in(text, known, role)]


def cells_in(
    text: str | None, known: Iterable[Hashable], role: str = "where condition"
) -> list[Hashable]:
    """`columns_in`, with an `OtherWave` for each column of the previous wave."""
    if text is None:
        return []
    source = Source(text, role)
    columns = list(known)
    return [
        OtherWave(name) if prefix(node) == "previous" else name
        for node in source.mentions()
        for name in source.candidates(node, columns)[:1]
    ]


def name_in(text: str, known: Iterable[Hashable]) -> str | None:
    """The name, if `text` is nothing but a name as a rule spells it."""
    try:
        source = Source(text, "name")
    except InputError:
        return None
    return source.name(source.tree, known) if isinstance(source.tree, ast.Name) else None


def all_of(*conditions: str | None) -> str | None:
    """The conditions joined by "and", leaving out empty ones; None if all are empty."""
    parts = [condition for condition in conditions if condition]
    if len(parts) > 1:
        return " and ".join(f"({part})" for part in parts)
    return parts[0] if parts else None


def first_parts(condition: str | None) -> set[str]:
    """The condition itself, and each `part` from which `all_of(part, rest)` may have made it."""
    if not condition:
        return set()
    parts = {condition}
    if condition.startswith("("):
        parts.update(condition[1 : joint.start()] for joint in re.finditer(r"\) and \(", condition))
    return parts


def without(condition: str | None, first: str | None) -> str | None:
    """The `rest` for which `all_of(first, rest)` is the condition, or else the condition itself."""
    if not condition or not first:
        return condition
    rest = condition[len(f"({first}) and (") : -1] or None
    return rest if all_of(first, rest) == condition else condition
