"""The text of a rule: its syntax tree, and errors that point at a spot in it."""

from __future__ import annotations

import ast
import keyword
import re
import warnings
from collections.abc import Hashable, Iterable
from typing import NoReturn

from bknn_opt.errors import InputError

_MAX_LENGTH = 5000
_MAX_DEPTH = 100
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]+`|[`#]""")


class Source:
    """A rule parsed by `ast`, which runs nothing."""

    def __init__(self, text: str, role: str) -> None:
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"A {role} must be a condition written as text, not {text!r}.")
        if len(text) > _MAX_LENGTH:
            raise InputError(f"A {role} may have {_MAX_LENGTH:,} characters. Split this one.")
        self.text, self._role = re.sub(r"[\r\n\t]", " ", text).strip(), role
        # A quoted name becomes a plain one of the same length, so that positions stay true.
        self._plain = _QUOTED.sub(self._unquote, self.text)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self.tree = ast.parse(self._plain, mode="eval").body
        except SyntaxError as error:
            at = min((error.offset or 0) - 1 if error.offset else len(self.text), len(self.text))
            equals = self._plain[at : at + 1] == "="
            hint = "Write == to compare." if equals else "Put awkward names in `backticks`."
            self._fail(at, at + 1, f"It cannot be read here. {hint}")
        except (RecursionError, MemoryError, ValueError):
            self._fail(0, 1, "It cannot be read.")
        level: list[ast.AST] = [self.tree]
        for _ in range(_MAX_DEPTH):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
        if level:
            self._fail(0, 1, "It is nested too deeply. Split it.")

    def name(self, node: ast.Name | ast.Attribute) -> str:
        """The column name as it was typed, without `donor.` or backticks."""
        start, stop = self._span(node)
        if isinstance(node, ast.Attribute):
            start = self._plain.rindex(".", start, stop) + 1
        return self.text[start:stop].strip().strip("`")

    def mentions(self) -> list[ast.Name | ast.Attribute]:
        """Every place that names a column."""
        nodes = list(ast.walk(self.tree))
        others = {n.func for n in nodes if isinstance(n, ast.Call)}
        others |= {n.value for n in nodes if isinstance(n, ast.Attribute)}
        return [n for n in nodes if isinstance(n, ast.Name | ast.Attribute) and n not in others]

    def fail(self, node: ast.expr, problem: str) -> NoReturn:
        self._fail(*self._span(node), problem)

    def _span(self, node: ast.expr) -> tuple[int, int]:
        raw = self._plain.encode()  # ast counts bytes
        return len(raw[: node.col_offset].decode()), len(raw[: node.end_col_offset].decode())

    def _unquote(self, match: re.Match[str]) -> str:
        if len(match[0]) == 1:
            self._fail(*match.span(), "This has no meaning here. Backticks go round a whole name.")
        return "x" * len(match[0]) if match[0].startswith("`") else match[0]

    def _fail(self, start: int, stop: int, problem: str) -> NoReturn:
        pointer = " " * start + "^" * max(stop - start, 1)
        raise InputError(
            f"This {self._role} cannot be used:\n    {self.text}\n    {pointer}\n{problem}"
        ) from None


def quoted(name: object) -> str:
    """A column's name as a rule must spell it."""
    text = str(name)
    plain = text.isidentifier() and not keyword.iskeyword(text) and text != "donor"
    return text if plain else f"`{text}`"


def columns_in(
    text: str | None, known: Iterable[Hashable], role: str = "where condition"
) -> list[Hashable]:
    """The columns that a condition names, whatever their case."""
    if text is None:
        return []
    source, exact = Source(text, role), {str(name): name for name in known}
    folded = {name.casefold(): column for name, column in exact.items()}
    names = (source.name(node) for node in source.mentions())
    return [exact.get(n, folded.get(n.casefold())) for n in names if n.casefold() in folded]


def all_of(*conditions: str | None) -> str | None:
    given = [each for each in conditions if each]
    return (
        " and ".join(f"({each})" for each in given) if len(given) > 1 else next(iter(given), None)
    )
