"""A remedy in words, and as flags."""

from __future__ import annotations

import shlex
from typing import Any

from bknn_opt._engine.remedies import WayOut
from bknn_opt._step import Step, balanced, predicts
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, flag_for, label_text, listed


def describe(survey: Survey, way: WayOut) -> str:
    step, changes = survey.step, way.changes
    by_hand = counted(len(changes.get("exclude", ())) - len(step.exclude), "recipient") + " by hand"
    match way.kind:
        case "raise_k":
            name = "max_k" if step.k == "auto" else "k"
            return f"Raise {name} to {changes[name]}"
        case "balance_on":
            dropped = listed([n for n in balanced(step) if n not in changes["balance_on"]], 8)
            cost = (
                ""
                if changes["balance_on"] or predicts(step)
                else ", which leaves plain kNN imputation"
            )
            return f"Stop balancing {dropped}{cost}"
        case "merge_classes" if "classes" in changes:
            dropped = listed([name for name in step.classes if name not in changes["classes"]])
            return f"Merge the classes across {dropped}"
        case "merge_classes":
            added = changes["merge"][len(step.merge) :]
            return "Merge the classes " + "; ".join(" + ".join(map(label_text, g)) for g in added)
        case "drop_rule":
            rule, *more = (each for each in step.rules if each not in changes["rules"])
            return "Drop all the rules" if more else f"Drop the rule `{rule}`"
        case "exclude":
            return f"Treat {by_hand}"
    left = f"a standardised gap of {way.gap[0]:.2g} stays in {survey.column_name(way.gap[1])}"
    return f"Accept the closest balance ({left})" + f", and treat {by_hand}" * (
        "exclude" in changes
    )


def as_flags(changes: dict[str, Any], before: Step) -> str:
    """List flags add up, and an empty value clears what came before it."""
    words: list[str] = []
    for name, value in changes.items():
        values = [str(value)]
        if isinstance(value, list):
            clear = [""] if getattr(before, name) or not value else []
            if name == "rules":
                values = clear + value
            else:
                lists = value if name == "merge" else [value]
                values = clear + [",".join(map(_item, each)) for each in lists if each]
        words += [word for each in values for word in (flag_for(name), each)]
    return shlex.join(words)


def _item(label: Any) -> str:
    """An entry of a comma-separated list, quoted as in CSV if it has to be."""
    text = label_text(label)
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
