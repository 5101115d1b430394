"""Refuse rules that no record could meet, and name a smallest set of them that conflict."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from bknn_opt._relations.propositions import Junction, Proposition, Translator
from bknn_opt._relations.refutation import Refuter
from bknn_opt._rules.compiler import Compiler
from bknn_opt._rules.terms import Term, Values
from bknn_opt._table.columns import Columns
from bknn_opt._wording import listed
from bknn_opt.errors import InputError

_WORK = 400_000  # for one proof: about a second
_PROBE = 1000  # rows that are tried first

Propositions = Mapping[int, Proposition]  # by the numbers of their rules


def refuse_contradictions(table: Columns, rules: Sequence[str]) -> None:
    """Raise an error if the rules are proved to contradict one another.

    Only their linear and logical parts count, and the search gives up if it takes long. So some
    contradictions pass, but rules that can be met always do.
    """
    texts = list(dict.fromkeys(rules))
    compiler = Compiler(table)
    terms = [compiler.compile(text, "rule") for text in texts]
    translator = Translator(compiler.values)
    conflicts = []
    for numbers in _connected(terms):
        propositions = {number: translator.proposition(terms[number]) for number in numbers}
        if _some_row_meets(propositions, compiler.values):
            continue
        if found := Refuter(_WORK).conflict(propositions):
            conflicts.append(_smallest(propositions, _irreducible(propositions, found)))
    if conflicts:
        numbers = min(conflicts, key=len)
        used = {name for number in numbers for name in terms[number].columns}
        columns = [name for name in table.data.columns if name in used]
        raise InputError(_message([texts[number] for number in numbers], columns))


def _connected(terms: Sequence[Term]) -> Iterator[list[int]]:
    """The numbers of the rules, in groups that share no column."""
    groups: list[tuple[frozenset[Hashable], list[int]]] = []
    for number, term in enumerate(terms):
        linked = [group for group in groups if group[0] & term.columns]
        groups = [group for group in groups if not group[0] & term.columns]
        columns = term.columns.union(*(group[0] for group in linked))
        groups.append((columns, [*(each for group in linked for each in group[1]), number]))
    return (sorted(numbers) for _, numbers in groups)


def _some_row_meets(propositions: Propositions, values: Values) -> bool:
    every = Junction(True, tuple(propositions.values()))
    with np.errstate(all="ignore"):
        return any(np.any(every.holds(values, rows)) for rows in (slice(_PROBE), slice(None)))


def _irreducible(propositions: Propositions, conflict: frozenset[int]) -> list[int]:
    """The conflict without the rules that it does not need."""
    for number in sorted(conflict, reverse=True):
        if number in conflict:
            others = {each: propositions[each] for each in sorted(conflict - {number})}
            conflict = Refuter(_WORK).conflict(others) or conflict
    return sorted(conflict)


def _smallest(propositions: Propositions, conflict: list[int]) -> list[int]:
    """A conflict of fewer rules, if trying the smaller sets in order soon finds one."""
    refuter = Refuter(_WORK)
    for size in range(1, len(conflict)):
        for numbers in itertools.combinations(propositions, size):
            if refuter.conflict({number: propositions[number] for number in numbers}):
                return list(numbers)
            if refuter.exhausted:
                return conflict
    return conflict


def _message(rules: Sequence[str], columns: Sequence[Hashable]) -> str:
    shown = "".join(f"    {rule}\n" for rule in rules)
    whatever = f", whatever its {listed(list(map(repr, columns)), 10)}" if columns else ""
    if len(rules) == 1:
        return f"No record can meet this rule{whatever}:\n{shown}Correct it, or leave it out."
    return (
        f"No record can meet these {len(rules)} rules together{whatever}:\n{shown}"
        "The conflict needs each of them. Correct one, loosen it, or leave it out."
    )
