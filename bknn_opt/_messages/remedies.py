"""A remedy's cost in words, and its options as flags."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from typing import Any

from bknn_opt._engine.costs import Cost
from bknn_opt._engine.finder import VerifiedRemedy
from bknn_opt._step import Step
from bknn_opt._survey.matching import Balancing
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import as_keywords, counted, flag_for, label_text, percent, rounded

_QUICK_ROWS = 50_000
_PRINTED_ROWS = 200


def is_quick(survey: Survey) -> bool:
    """Whether the table is small enough to seek remedies unasked."""
    return len(survey.data) <= _QUICK_ROWS


def is_long(changes: dict[str, Any]) -> bool:
    """Whether it names too many rows to print."""
    return len(changes.get("exclude", ())) > _PRINTED_ROWS


def cost_of(balancing: Balancing, cost: Cost) -> dict[str, Any]:
    """The cost as `Remedy.cost` shows it, with its variable by name."""
    variable = None if cost.variable is None else balancing.name(cost.variable)
    return cost._asdict() | {"variable": variable}


def remedy_lines(
    survey: Survey, remedies: Sequence[VerifiedRemedy], flags: bool, with_cost: int
) -> Iterator[str]:
    """Each with its flags or its keywords, and the first few with their cost."""
    if remedies:
        whose = " for bknn impute" if flags else ""
        yield f"Remedies{whose}, each verified by solving again, the least harmful first:"
    for place, remedy in enumerate(remedies):
        how = as_flags(remedy.changes, survey.step) if flags else as_keywords(remedy.changes)
        if is_long(remedy.changes):
            how = "see --json" if flags else "see .remedies"
        yield f"  - {remedy.description}: {how}"
        if place < with_cost:
            cost = cost_of(survey.balancing, remedy.cost)
            yield f"      {cost_text(cost, len(survey.active) > 1)}"


def cost_text(cost: dict[str, Any], classes: bool) -> str:
    parts = []
    if cost["k"]:
        parts.append(f"k = {cost['k']}")
        parts.append(
            "donors typically {typical_distance:.2f} away (nearest {typical_nearest:.2f}), "
            "at worst {worst_distance:.2f} ({worst_nearest:.2f})".format(**cost)
        )
        gap = f"gap {rounded(cost['gap'], 2)}"
        if cost["variable"]:
            gap += f" in {cost['variable']}"
        if classes:
            gap += f" in a class, {rounded(cost['overall_gap'], 2)} overall"
        parts.append(gap if cost["gap"] else "no gap")
    if cost["shifted"]:
        shift = percent(cost["shift"], "+")
        parts.append(f"shifts {cost['shifted']:,} other recipients' values by up to {shift}")
    if cost["other_classes"] >= 0.005:
        parts.append(f"{cost['other_classes']:.0%} from other classes")
    if cost["left_out"]:
        parts.append(f"{counted(cost['left_out'], 'row')} left out")
    return "; ".join(parts)


def as_flags(changes: dict[str, Any], before: Step) -> str:
    """The flags to append to a command. List flags add up, so a list is first cleared with ''."""
    words: list[str] = []
    for name, value in changes.items():
        if value is True:
            words.append(flag_for(name))
            continue
        values = [str(value)]
        if isinstance(value, list):
            clear = [""] if getattr(before, name) or not value else []
            if name == "rules":
                values = clear + value
            else:
                lists = value if name == "merge" else [value]
                values = clear + [",".join(map(_item, each)) for each in lists if each]
        for each in values:
            words += [flag_for(name), each]
    return shlex.join(words)


def _item(label: Any) -> str:
    """An entry of a comma-separated list, quoted as in CSV if it has to be."""
    text = label_text(label)
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
