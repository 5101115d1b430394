"""The rules that a run followed, and the rows that do not meet them, in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from bknn_opt._chain.chain import Chain
from bknn_opt._chain.structure import OF_GROUPS, SKIP_PATTERN, Followed
from bknn_opt._table.columns import Columns
from bknn_opt._wording import counted, listed, printable
from bknn_opt.errors import BknnWarning, RuleWarning

_MOST_ROWS = 20  # that a warning names for one rule
_MOST_LINES = 40
_LONGEST = 110  # characters of a rule in the summary


def evidence(each: Followed) -> str:
    """'a guess; holds in 700 rows, with 2 exceptions'."""
    if each.support is None:
        return "restricts the donors"
    parts = ["a guess"] if each.guessed else []
    against = counted(len(each.exceptions), "exception") if len(each.exceptions) else "no exception"
    parts.append(f"holds in {counted(each.support, 'row')}, with {against}")
    if len(each.broken):
        parts.append(f"could not be kept in {counted(len(each.broken), 'other row')}")
    return "; ".join(parts)


def shortened(rule: str) -> str:
    rule = printable(rule)
    return rule if len(rule) <= _LONGEST else f"{rule[:_LONGEST].rsplit(' ', 1)[0]} ..."


def _rules_among(structure: Sequence[Followed]) -> list[Followed]:
    return [each for each in structure if each.kind not in (SKIP_PATTERN, *OF_GROUPS)]


def describe_rules(structure: Sequence[Followed], table: Columns) -> Iterator[str]:
    """Skip patterns are in their columns' lines."""
    rules = _rules_among(structure)
    if not rules:
        return
    yield "Rules that the filled cells follow:"
    for each in rules[:_MOST_LINES]:
        rows = np.union1d(each.exceptions, each.broken)
        # A declared rule's rows are named in a warning.
        named = f": {listed(table.labels[rows])}" if each.guessed and len(rows) else ""
        yield f"  {shortened(each.rule)}  ({evidence(each)}{named})"
    if len(rules) > _MOST_LINES:
        yield f"  and {len(rules) - _MOST_LINES:,} more, which the job file lists"
    if any(each.guessed for each in rules):
        yield (
            "Check each guessed rule. To drop one, delete its line from the job file. To guess "
            "nothing, give --no-guess, or in Python guess=False."
        )


def of_rules(structure: Sequence[Followed], table: Columns) -> Iterator[BknnWarning]:
    """One warning for all the declared rules that observed values break, and one for the rest."""
    declared = [each for each in _rules_among(structure) if not each.guessed]

    def by_rule(found: list[tuple[str, np.ndarray]]) -> tuple[str, str]:
        everyone = np.unique(np.concatenate([rows for _, rows in found]))
        parts = [
            f"`{shortened(rule)}` in {listed(table.labels[rows], _MOST_ROWS)}"
            for rule, rows in found
        ]
        return counted(len(everyone), "row"), "; ".join(parts)

    if found := [(each.rule, each.exceptions) for each in declared if len(each.exceptions)]:
        count, which = by_rule(found)
        yield RuleWarning(
            f"In {count}, the observed values leave no way to meet the rules: {which}. These "
            "values stay, and were given to no other row. Decide which is wrong, and correct it "
            "or make it missing."
        )
    if found := [(each.rule, each.broken) for each in declared if len(each.broken)]:
        count, which = by_rule(found)
        yield RuleWarning(
            f"In {count}, no values were found that meet all the rules: {which}. Check these rows."
        )


def of_adjusted(chain: Chain) -> Iterator[BknnWarning]:
    """Values that were moved to meet a declared inequality, whose limit may be an error.

    What is left of a total often fits no donor, so a move for an equality gives no warning.
    """
    for run in chain.runs:
        related = run.survey.related
        for entry in (each for each in run.ledger if each.how == "adjusted"):
            assert related is not None
            offered = run.survey.roles.values.offered(0, entry.rows, entry.donors)
            units = run.survey.units
            leaders = units.leader[entry.rows] if units else entry.rows
            if len(rows := entry.rows[related.beyond_inequalities(leaders, offered)]):
                yield RuleWarning(
                    f"{listed(run.step.target)}: in {chain.table.rows(np.sort(rows))}, no "
                    "donor's value meets the rules, so the nearest donor's was moved to the limit. "
                    "Check the limits in these rows."
                )
