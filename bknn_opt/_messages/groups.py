"""The groups that a run followed, and those that contradict themselves, in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bknn_opt._chain.structure import FIXED, GROUP, NO_GROUP, OF_GROUPS, Followed
from bknn_opt._table.columns import Columns
from bknn_opt._wording import counted, label_text, listed, printable
from bknn_opt.errors import BknnWarning, IncompleteDataWarning, RuleWarning

_MOST_ROWS = 20  # that a warning names
AGAINST_IMPUTED = (
    "New rows are held to their group's values in the completed table, also to imputed ones. If "
    "the rows that are named below are right, complete both tables as one."
)


def group_evidence(each: Followed) -> str:
    """'a guess; 4,360 rows'."""
    parts = ["a guess"] if each.guessed else []
    parts.append(counted(each.support or 0, "row"))
    if len(each.exceptions):
        parts.append(counted(len(each.exceptions), "exception"))
    return "; ".join(parts)


def describe_groups(structure: Sequence[Followed]) -> Iterator[str]:
    found = [each for each in structure if each.kind in OF_GROUPS]
    if not found:
        return
    listable = [each for each in found if each.kind != NO_GROUP]  # a warning has those
    yield "Rows that belong together:"
    yield from (f"  {printable(each.rule)}  ({group_evidence(each)})" for each in listable)
    outermost = label_text(found[0].columns[0])
    yield f"Estimates take {outermost} as the cluster, unless the design says otherwise."
    if any(each.guessed and each.kind not in FIXED for each in found):
        yield (
            "Check the guess. To correct it, give --groups and --time, or in Python groups and "
            "time. For no groups, give --groups '', or groups=[]."
        )


def of_groups(structure: Sequence[Followed], table: Columns) -> Iterator[BknnWarning]:
    """Of a guessed group, a complete column's contradictions are only listed."""
    declared = any(each.kind == GROUP and not each.guessed for each in structure)
    for each in structure:
        if each.kind not in OF_GROUPS:
            continue
        name = each.columns[0]
        rows = listed(table.labels[each.exceptions], _MOST_ROWS)
        count = counted(len(each.exceptions), "row")
        if each.kind == NO_GROUP:
            yield IncompleteDataWarning(
                f"The rows are grouped by {listed(each.columns)}, but one of these is missing, or "
                f"a wave is repeated, in {count} ({rows}). Such a row is filled as if it had no "
                "other member. Correct or exclude it."
            )
        elif each.kind == GROUP and len(each.exceptions):
            yield RuleWarning(
                f"The same {name!r} is in more than one wider group in {count} ({rows}), and "
                "counts as another group in each. If a label is wrong, correct it. If members "
                "move, leave the wider group out of groups."
            )
        elif len(each.exceptions) and (declared or table.missing(name).any()):
            yield RuleWarning(
                f"{each.rule}, but {count} ({rows}) contradict that. Their values stay, and a "
                "missing one follows the latest earlier wave, or else most of the members. Correct "
                "the wrong values. If the column does change, delete its line from the job file."
            )
        if len(each.broken):
            yield RuleWarning(
                f"{each.rule}, but not in {table.rows(each.broken)} once they are filled. Give "
                f"{name!r} a step of its own, which copies values and has no unit."
            )
