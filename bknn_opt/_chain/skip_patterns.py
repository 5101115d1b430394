"""The condition under which each question was asked, and what its answers prove of its filters."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from bknn_opt._chain.filters import Filters
from bknn_opt._chain.skip_evidence import (
    CODED,
    FOLLOWED,
    SUSPECTED,
    either_condition,
    guess_condition,
)
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.syntax import Source, all_of, cells_in, columns_in, literal, quoted
from bknn_opt._table.columns import Columns
from bknn_opt._table.grouping import OtherWave, column_of

_STRAY = 0.03  # up to this share of rows, a value is taken for an error and not for a convention
_MOST_FILLERS = 3
_ASKED_ANYWAY = 0.1  # the rate of answers where a question did not apply, over that where it did


def filters_above(filters: Mapping[Hashable, Sequence[Hashable]], name: Hashable) -> set[Hashable]:
    """A column's filters, theirs, and so on."""
    found: set[Hashable] = set()
    waiting = [name]
    while waiting:
        new = set(filters.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


def filters_in(condition: str, name: Hashable, table: Columns) -> list[Hashable]:
    """The columns that decide whether `name` is asked, other than its own previous wave."""
    cells = cells_in(condition, table.data.columns)
    return [column_of(each) for each in cells if each != OtherWave(name)]


class SkipPatterns:
    """The conditions that were given in `applies`, and guesses for the other `usable` columns."""

    def __init__(
        self,
        table: Columns,
        usable: Sequence[Hashable],
        applies: Mapping[Hashable, str | bool | None],
        guess: bool = True,
        equated: Mapping[Hashable, Collection[Hashable]] | None = None,
    ) -> None:
        """`equated` gives, for some columns, those that are in an equality with them."""
        self._equated = equated or {}
        self._table = table
        self._usable = usable
        # A column that cannot be filled, such as free text, still shows that it was asked.
        known = [n for n in table.data.columns if n in applies or table.skipped(n).any()]
        self._follow_ups = list(dict.fromkeys([*usable, *known]))
        self.empty = {name: table.missing(name) & table.scope for name in self._follow_ups}
        self.conditions = {
            name: self._for_first_waves(name, text)
            for name, text in applies.items()
            if isinstance(text, str) and text.strip() not in ("", "True")
        }
        self._filters = {name: self._named_in(text, name) for name, text in self.conditions.items()}
        self.guessed: dict[Hashable, str] = {}
        # Columns that will not be filled get a guess too, so that they do not predict their filter.
        incomplete = [
            name for name, empty in self.empty.items() if empty.any() and name not in applies
        ]
        for name in sorted(incomplete, key=lambda name: -self.empty[name].sum()):
            if guess and (text := self._guess(name)):
                self.conditions[name] = self.guessed[name] = text
                self._filters[name] = self._named_in(text, name)

    def above(self, name: Hashable) -> set[Hashable]:
        return filters_above(self._filters, name)

    def suspected(
        self, names: Sequence[Hashable], ignored: Sequence[Hashable]
    ) -> dict[Hashable, str]:
        """Patterns too uncertain to follow, which the user is only warned of.

        These have a few stray answers, fade in gradually, depend on either of two filters, or
        have a filter that is `ignored`.

        A stray answer can also cut a guess short, so the rows within each guess are searched too.
        """
        found = {}
        filters = Filters(self._table, [*self._usable, *ignored]) if ignored else self._possible
        for name in names:
            guess = self.guessed.get(name)
            rows = self._table.scope & ~self._table.skipped(name) & (self._truth(guess) != 0)
            usable = _other_than({name, *self._equated.get(name, ())} if guess else {name})
            text = guess_condition(self.empty[name], rows, filters, usable, SUSPECTED)
            text = text or either_condition(self.empty[name], rows, filters, usable)
            if text:
                found[name] = all_of(guess, text) or text
        return found

    def edit_rules(self, name: Hashable) -> list[str]:
        """Rules that keep a filter's imputed values in line with what its follow-ups show."""
        rules: list[str] = []
        for follow_up in self._follow_ups:
            if name in self._filters.get(follow_up, ()):
                condition = self.conditions[follow_up]
                cells = cells_in(condition, self._table.data.columns)
                unknown = np.any([self._table.missing(n) for n in cells if column_of(n) == name], 0)
                for item in self._with_dependants(follow_up):
                    # Where the follow-up was answered, its own follow-ups add nothing.
                    unsettled = self.empty[follow_up] | (item == follow_up)
                    unsettled &= unknown & self._table.scope
                    rules += self._shown_by(item, condition, name, unsettled)
        return rules

    @cached_property
    def _possible(self) -> Filters:
        return Filters(self._table, self._usable)

    def _named_in(self, condition: str, name: Hashable) -> list[Hashable]:
        return [each for each in filters_in(condition, name, self._table) if each in self._usable]

    def _for_first_waves(self, name: Hashable, condition: str) -> str:
        """A condition on the previous wave holds in a first one, unless nobody answered there."""
        table = self._table
        cells = cells_in(condition, table.data.columns)
        time = table.groups.time
        # A condition that names the previous time has decided this itself.
        if OtherWave(time) in cells or not any(isinstance(each, OtherWave) for each in cells):
            return condition
        if self.empty[name][table.scope & (table.other_wave(later=False) < 0)].all():
            return f"({condition}) and not missing(previous.{quoted(time)})"
        return condition

    def _guess(self, name: Hashable) -> str | None:
        def usable(other: Hashable) -> bool:
            return other != name and name not in self.above(other)

        scope = self._table.scope
        skipped = self._table.skipped(name)
        equated = self._equated.get(name, ())
        text = guess_condition(self.empty[name], scope, self._possible, usable, FOLLOWED, equated)
        if not skipped.any():
            return text
        rows = scope & (skipped | ~self.empty[name]) & (self._truth(text) != 0)
        return all_of(text, guess_condition(skipped, rows, self._possible, usable, CODED, equated))

    def _truth(self, condition: str | None) -> np.ndarray:
        """(N,) 1 where it holds, 0 where it does not, and NaN where that is unknown."""
        if condition is None:
            return np.ones(len(self._table.data))
        compiler = Compiler(self._table)
        term = compiler.compile(condition, "where condition")
        return np.broadcast_to(term.evaluate(compiler.values, slice(None)), self._table.scope.shape)

    def _with_dependants(self, name: Hashable) -> list[Hashable]:
        """A column, and those that cannot have been answered unless it was asked."""
        found = [name]
        for each in found:
            found += [
                other
                for other, own in self._filters.items()
                if set(own) == {each}
                and other not in found
                and "missing" not in self.conditions[other]
            ]
        return found

    def _shown_by(
        self, item: Hashable, condition: str, name: Hashable, unsettled: np.ndarray
    ) -> Iterator[str]:
        """Rules on the filter `name`, from what `item` holds in the `unsettled` rows.

        There is one for each kind of cell: an answer, a skip code, or a filler such as 0.
        """
        table = self._table
        column = quoted(item)
        truth = np.where(table.scope, self._truth(condition), np.nan)

        def not_asked(cells: np.ndarray, same_in_donor: str) -> str:
            """The rule that the question was not asked, if such cells occur only there.

            Otherwise they prove nothing, and the donor must merely have the same kind of cell.
            """
            known = truth[cells & ~np.isnan(truth)]
            return f"not ({condition})" if known.sum() <= _STRAY * len(known) else same_in_donor

        skipped = table.skipped(item)
        if (unsettled & skipped).any():
            marker = quoted(table.markers[item])
            shown = not_asked(skipped, f"donor.{marker}")
            yield f"not missing({column}) or not {marker} or {shown}"
        answered = ~table.missing(item)
        if not (unsettled & answered).any():
            return
        fillers = self._fillers(item, truth == 0)
        if len(fillers) > _MOST_FILLERS:
            return
        for text, cells in fillers.items():
            answered &= ~cells
            if (unsettled & cells).any():
                same = f"(not missing(donor.{column}) and donor.{column} == {text})"
                yield f"missing({column}) or {column} != {text} or {not_asked(cells, same)}"
        # A donor can mend only the parts that name this filter. Where another part is false, an
        # answer is a stray one.
        proved = []
        uninformative = [f"missing({column})", *(f"{column} == {text}" for text in fillers)]
        for part in Source(condition, "where condition").parts():
            named = dict.fromkeys(columns_in(part, table.data.columns))
            if name in named:
                proved.append(part)
            else:
                unknown = "".join(f"missing({quoted(each)}) or " for each in named)
                uninformative.append(f"not ({unknown}({part}))")
        own = all_of(*proved)
        if (unsettled & answered).any() and not _asked_anyway(answered, self._truth(own)):
            yield " or ".join([*uninformative, f"({own})"])

    def _fillers(self, name: Hashable, not_asked: np.ndarray) -> dict[str, np.ndarray]:
        """The values, such as 0, that stand where the question did not apply, and their cells."""
        series = self._table.get(name, "a follow-up")
        counts = series[not_asked & ~self.empty[name]].value_counts()
        common = max(2, _STRAY * not_asked.sum())
        texts = {literal(value): (value, n) for value, n in counts.iloc[:100].items() if n}
        return {
            text: series.eq(value).to_numpy(bool, na_value=False)
            for text, (value, n) in texts.items()
            if n >= common or text == "0"
        }


def _other_than(names: Collection[Hashable]) -> Callable[[Hashable], bool]:
    return lambda name: name not in names


def _asked_anyway(answered: np.ndarray, truth: np.ndarray) -> bool:
    """Whether answers are so common where the condition fails that they prove nothing."""
    strays = answered[truth == 0]
    rest = answered[truth == 1]
    return bool(strays.sum() > 2 and strays.mean() * len(rest) > _ASKED_ANYWAY * rest.sum())
