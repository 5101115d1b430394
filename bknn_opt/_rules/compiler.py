"""Check a rule against the allowed syntax and the table's columns, and turn it into a `Term`."""

from __future__ import annotations

import ast
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bknn_opt._rules.syntax import Source, prefix
from bknn_opt._rules.terms import Key, Term, joined
from bknn_opt._rules.waves import binding_both_waves, holding_at_first, names_other_wave
from bknn_opt._table.columns import Columns, as_days, as_levels, as_numbers
from bknn_opt._table.grouping import OtherWave, column_of
from bknn_opt._wording import closest, label_text

_ARITHMETIC = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%", ast.Pow: "**",
}  # fmt: skip
# Each with its number of arguments.
_FUNCTIONS = {"abs": 1, "log": 1, "exp": 1, "missing": 1, "min": 2, "max": 2}
_NOT_ALLOWED = (
    "This is not allowed. Allowed are columns, donor.column, previous.column, numbers, "
    "quoted text, + - * / % **, comparisons, in [...], and, or, not, abs(), log(), exp(), "
    "min(), max() and missing()."
)
_DATES = "A date compares only with a date. Write one in quotes, as '2024-12-31'."
_NO_WAVES = (
    "There is no previous wave here. Give complete the groups and the time. Rules, applies and a "
    "step's own where may then name it."
)
_CODES = "To use the codes behind value labels, read the column with --numeric or --categorical."


@dataclass(frozen=True)
class _Typed:
    """A compiled part of a rule, with its type and the syntax node that errors point at."""

    term: Term
    kind: str  # "number", "condition", "date" or "text"
    node: ast.expr
    zone: Any = None  # of a date column
    levels: Any = None  # of a text column: its values, as an ordered dtype if they have an order

    @property
    def constant(self) -> bool:
        return self.term.op == "constant"


class Compiler:
    """Compiles conditions over one table.

    `values` gathers the columns that they read, as floats, by their names and the `coding`.
    `amounts` are those that hold numbers or dates. `warnings` are for the user.
    """

    def __init__(self, columns: Columns, coding: str = "value") -> None:
        self._columns = columns
        self._coding = coding
        self._read: dict[Hashable, _Typed] = {}
        self.amounts: list[Key] = []
        self.values: dict[Key, np.ndarray] = {}
        self.warnings: list[str] = []
        # One numbering of texts for all columns, so that two text columns can be compared.
        self._codes: dict[str, int] = {}

    def compile(self, text: str, role: str) -> Term:
        term = self._compiled(text, role, from_before=False)
        if not names_other_wave(term):
            return term
        if role != "rule":
            return holding_at_first(term, self._lacks_wave(later=False))
        from_before = self._compiled(text, role, from_before=True)
        return binding_both_waves(term, from_before, self._lacks_wave(later=True))

    def in_next_wave(self, where: str) -> Term:
        """Whether a where condition holds in the row's next wave."""
        return self._compiled(where, "where condition", from_before=True)

    def _compiled(self, text: str, role: str, from_before: bool) -> Term:
        """`from_before` reads the text as it is seen from the previous wave."""
        self._source = Source(text, role)
        self._has_donor = role == "rule"
        self._from_before = from_before
        return self._condition(self._source.tree)

    def _lacks_wave(self, later: bool) -> Term:
        key = (None, "last wave" if later else "first wave")
        self.values[key] = (self._columns.other_wave(later) < 0) * 1.0
        return Term("own", value=key)

    def _condition(self, node: ast.expr) -> Term:
        typed = self._visit(node)
        if typed.kind != "condition":
            self._source.fail(node, "This is a value, not a condition. Compare it with something.")
        return typed.term

    def _arithmetic(self, op: str, operands: list[ast.expr], node: ast.expr) -> _Typed:
        parts = [self._number_if_empty(self._visit(each)) for each in operands]
        for part in parts:
            if part.kind == "text":
                self._source.fail(part.node, "This is text or a category, and a number is needed.")
        return _Typed(Term(op, tuple(part.term for part in parts)), _kind_of(op, parts), node)

    def _number_if_empty(self, typed: _Typed) -> _Typed:
        """A column without any value is often stored as text, which says nothing of its kind."""
        if typed.levels is None or len(typed.levels.categories):
            return typed
        if typed.term.value not in self.amounts:
            self.amounts.append(typed.term.value)
        return replace(typed, kind="number", levels=None)

    def _visit(self, node: ast.expr) -> _Typed:
        match node:
            case ast.Constant(value=bool() as value):
                return _Typed(Term("constant", value=value), "condition", node)
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return _Typed(Term("constant", value=value), "number", node)
            case ast.Constant(value=str() as value):
                return _Typed(Term("constant", value=value), "text", node)
            case ast.Name():
                return self._column(node, "own")
            case ast.Attribute():
                return self._prefixed_column(node)
            case ast.BoolOp(op=op, values=parts):
                name = "and" if isinstance(op, ast.And) else "or"
                return _Typed(joined(name, [self._condition(p) for p in parts]), "condition", node)
            case ast.UnaryOp(op=ast.Not(), operand=inner):
                return _Typed(Term("not", (self._condition(inner),)), "condition", node)
            case ast.UnaryOp(op=ast.USub(), operand=inner):
                return self._negative(inner, node)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return self._arithmetic(_ARITHMETIC[type(op)], [left, right], node)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                self._source.fail(node, "Write 'and' for &, and 'or' for |.")
            case ast.Compare(left=left, ops=ops, comparators=rights):
                return _Typed(joined("and", self._chain(left, ops, rights)), "condition", node)
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]) if name in _FUNCTIONS:
                return self._call(name, args, node)
        self._source.fail(node, _NOT_ALLOWED)

    def _prefixed_column(self, node: ast.Attribute) -> _Typed:
        if prefix(node) == "previous":
            grouping = self._columns.grouping
            if grouping is None or grouping.time is None:
                self._source.fail(node, _NO_WAVES)
            return self._column(node, "own")
        if self._has_donor and prefix(node) == "donor":
            return self._column(node, "donor")
        reason = "it has no donor"
        if self._has_donor:
            reason = "only donor.column and previous.column may have a dot"
        self._source.fail(node, f"Not allowed: {reason}. Put a name with a dot in `backticks`.")

    def _negative(self, operand: ast.expr, node: ast.expr) -> _Typed:
        """A minus sign. Python parses -9 as an operation, but `in [-9]` needs it as a constant."""
        negated = self._arithmetic("negative", [operand], node)
        (inner,) = negated.term.args
        if inner.op == "constant":
            return _Typed(Term("constant", value=-inner.value), "number", node)
        return negated

    def _call(self, name: str, args: list[ast.expr], node: ast.expr) -> _Typed:
        if len(args) != _FUNCTIONS[name]:
            self._source.fail(node, f"{name}() takes {_FUNCTIONS[name]} argument(s).")
        if name != "missing":
            return self._arithmetic(name, args, node)
        argument = self._visit(args[0])
        if argument.constant:
            self._source.fail(node, _NOT_ALLOWED)
        return _Typed(Term("missing", (argument.term,)), "condition", node)

    def _chain(self, left: ast.expr, ops: list[ast.cmpop], rights: list[ast.expr]) -> list[Term]:
        """The comparisons in a < b < c."""
        one = self._visit(left)
        comparisons = []
        for op, right in zip(ops, rights, strict=True):
            if isinstance(op, ast.Is | ast.IsNot):
                self._source.fail(right, "'is' is not allowed. Write == or missing(column).")
            last = right is rights[-1]
            # The list after a final `in` is no term. `_comparison` reads its items from `right`.
            other = one if last and isinstance(op, ast.In | ast.NotIn) else self._visit(right)
            if other.term.args and not last:
                other = replace(other, term=Term("shared", (other.term,)))
            comparisons.append(self._comparison(one, op, other, right))
            one = other
        return comparisons

    def _comparison(self, one: _Typed, op: ast.cmpop, other: _Typed, right: ast.expr) -> Term:
        """One comparison, in terms of `in`, ==, < and <= only."""
        if isinstance(op, ast.In | ast.NotIn):
            items = [self._visit(item) for item in getattr(right, "elts", [])]
            if not items or not all(item.constant for item in items):
                self._source.fail(right, "'in' needs a list of values, as in [1, 2].")
            pairs = [self._comparable(one, item, ordered=False) for item in items]
            term = Term("in", (pairs[0][0], *(pair[1] for pair in pairs)))
        elif isinstance(op, ast.Eq | ast.NotEq):
            term = Term("==", self._comparable(one, other, ordered=False))
        else:
            sides = self._comparable(one, other, ordered=True)
            name = "<" if isinstance(op, ast.Lt | ast.Gt) else "<="
            return Term(name, sides if isinstance(op, ast.Lt | ast.LtE) else sides[::-1])
        return Term("not", (term,)) if isinstance(op, ast.NotIn | ast.NotEq) else term

    def _comparable(self, one: _Typed, other: _Typed, ordered: bool) -> tuple[Term, Term]:
        """Both sides as numbers on one scale."""
        if one.constant and not other.constant:
            return self._comparable(other, one, ordered)[::-1]
        if {one.kind, other.kind} == {"text", "number"}:
            one, other = map(self._number_if_empty, (one, other))
        if one.kind == "date" and other.kind != "date":
            return one.term, self._date(other, one.zone)
        if other.kind == "date" and one.kind != "date":
            self._source.fail(one.node, _DATES)
        if "text" not in (one.kind, other.kind):
            return one.term, self._as_stored(other.term, one.term)
        if one.kind != "text" or one.constant or not (other.kind == "text" or other.constant):
            self._source.fail(other.node, "This compares text with a number or another constant.")
        if ordered:
            return self._ranked(one, one), self._ranked(other, one)
        if not other.constant:
            return one.term, other.term
        text = label_text(other.term.value)
        known = [label_text(level) for level in one.levels.categories]
        if text not in known:
            column = column_of(one.term.value[0])
            absent = f"No row has {text!r} in {column!r}. {closest(text, known)}"
            if other.kind != "text":
                self._source.fail(other.node, f"{absent} The column holds text. {_CODES}")
            if text.strip().casefold() in map(str.casefold, known):
                self._source.fail(other.node, absent)
            # A rule may well name a value that this file happens to lack.
            self.warnings.append(f"In `{self._source.text}`: {absent}")
        return one.term, Term("constant", value=self._code(text))

    def _date(self, typed: _Typed, zone: Any) -> Term:
        date = pd.NaT
        if typed.constant and typed.kind == "text":
            date = pd.to_datetime(typed.term.value, format="ISO8601", errors="coerce")
        if pd.isna(date):
            self._source.fail(typed.node, _DATES)
        if date.tz is None:
            date = date.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        days = as_days(pd.Series([date]))
        assert days is not None
        return Term("constant", value=days[0])

    def _as_stored(self, constant: Term, column: Term) -> Term:
        """The constant as the column would store it.

        In a column of single precision, as Stata's often are, 0.1 is 0.10000000149, and
        `x == 0.1` should still find it.
        """
        if constant.op != "constant" or column.op not in ("own", "donor"):
            return constant
        values = self.values[column.value]
        with np.errstate(over="ignore"):
            single = np.array_equal(values, values.astype(np.float32), equal_nan=True)
            rounded = float(np.float32(constant.value))
        if single and rounded % 1 and rounded in values:
            return Term("constant", value=rounded)
        return constant

    def _ranked(self, typed: _Typed, column: _Typed) -> Term:
        """One side of <, as its rank among the ordered categories of `column`."""
        if not column.levels.ordered or not (typed.constant or typed.levels == column.levels):
            self._source.fail(
                typed.node, f"Text has no order, unless it is one ordered category. {_CODES}"
            )
        order = [label_text(level) for level in column.levels.categories]
        if typed.constant:
            text = label_text(typed.term.value)
            if text not in order:
                self._source.fail(typed.node, f"There is no such level. {closest(text, order)}")
            return Term("constant", value=order.index(text))
        name = typed.term.value[0]
        codes = self._columns.get(name, "part of a rule").cat.codes.to_numpy()
        key = (name, f"order of {self._coding}")
        self.values[key] = np.where(codes < 0, np.nan, codes.astype(float))
        return Term(typed.term.op, value=key)

    def _column(self, node: ast.Name | ast.Attribute, side: str) -> _Typed:
        """The column that `node` names, in the recipient's row ("own") or the "donor"'s."""
        name = self._source.column(node, self._columns.data.columns)
        if prefix(node) == "previous":
            name = name if self._from_before else OtherWave(name)
        elif self._from_before and side == "own":
            name = OtherWave(name, later=True)
        key = (name, self._coding)
        if name not in self._read:
            self._read[name] = self._read_column(key, node)
            if self._read[name].kind != "text":
                self.amounts.append(key)
        return replace(self._read[name], term=Term(side, value=key), node=node)

    def _read_column(self, key: Key, node: ast.expr) -> _Typed:
        if isinstance(other := key[0], OtherWave):
            # It is coded as the column itself, whichever values the other waves happen to have.
            own = (other.column, key[1])
            typed = self._read_column(own, node)
            rows = self._columns.other_wave(other.later)
            self.values[key] = np.append(self.values[own], np.nan)[rows]
            return replace(typed, term=Term("own", value=key))
        series = self._columns.get(key[0], "part of a rule")
        term = Term("own", value=key)
        dtype = series.dtype
        category = isinstance(dtype, pd.CategoricalDtype)
        # Numeric levels count as numbers, unless they were declared in another order.
        amounts = category and dtype.categories.dtype.kind in "iufb"
        amounts = amounts and (not dtype.ordered or dtype.categories.is_monotonic_increasing)
        plain = series.astype(object) if amounts else series
        numbers = as_numbers(plain)
        # Long identifiers would collide as floats, so they are compared as text.
        if numbers is not None and (plain.dtype.kind == "f" or not (abs(numbers) >= 2**53).any()):
            self.values[key] = numbers
            is_boolean = pd.api.types.infer_dtype(plain) == "boolean"
            return _Typed(term, "condition" if is_boolean else "number", node)
        if (days := as_days(series)) is not None:
            self.values[key] = days
            kind = "number" if dtype.kind == "m" else "date"  # a duration is a number of days
            return _Typed(term, kind, node, zone=getattr(dtype, "tz", None))
        codes, levels = as_levels(series, np.ones(len(series), np.bool_))
        coded = np.array([*(self._code(label_text(level)) for level in levels), np.nan])
        self.values[key] = coded[codes]
        return _Typed(term, "text", node, levels=dtype if category else pd.CategoricalDtype(levels))

    def _code(self, text: str) -> int:
        return self._codes.setdefault(text, len(self._codes))


def _kind_of(op: str, parts: list[_Typed]) -> str:
    """A date moved by some days is a date; the difference of two is a number."""
    dates = sum(part.kind == "date" for part in parts)
    return "date" if dates == (2 if op in ("min", "max") else 1) else "number"
