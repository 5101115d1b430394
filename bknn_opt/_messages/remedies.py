"""A remedy in words, and as flags."""

from __future__ import annotations

import shlex
from typing import Any

from bknn_opt._engine.costs import Cost
from bknn_opt._engine.remedies import WayOut
from bknn_opt._step import Step, balanced, predicts, required_columns
from bknn_opt._survey.survey import Survey
from bknn_opt._wording import counted, flag_for, label_text, listed


def describe(survey: Survey, way: WayOut) -> str:
    step, changes = survey.step, way.changes
    noun = "row" if survey.units else "recipient"  # `exclude` names each member of a unit
    by_hand = counted(len(changes.get("exclude", ())) - len(step.exclude), noun) + " by hand"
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
        case "max_uses":
            return f"Let a donor give {changes['max_uses']} times"
        case "scale_by":
            dropped = listed([n for n in balanced(step) if n not in changes.get("balance_on", [n])])
            also = f", and stop balancing {dropped}" * ("balance_on" in changes)
            return f"Impute the donor's ratio to {changes['scale_by']}{also}"
        case "overall":
            return "Balance over all classes together, and in each as nearly as that allows"
        case "min_donors":
            also = ", and balance over all classes together" * ("overall" in changes)
            return f"Let a class with fewer than {changes['min_donors']} donors borrow{also}"
        case "auxiliaries":
            kept = required_columns(step.but(**changes))
            dropped = listed([n for n in dict.fromkeys(required_columns(step)) if n not in kept])
            return f"Do without {dropped}"
        case "distance":
            return "Match on a prediction, which gaps in the auxiliaries do not bar"
        case "exclude":
            return f"Treat {by_hand}"
    return "Accept the closest balance" + f", and treat {by_hand}" * ("exclude" in changes)


def cost_of(survey: Survey, cost: Cost) -> dict[str, Any]:
    variable = None if cost.variable is None else survey.column_name(cost.variable)
    return cost._asdict() | {"variable": variable}


def cost_text(cost: dict[str, Any], classes: bool) -> str:
    parts = [f"k = {cost['k']}"] * bool(cost["k"])
    if cost["k"]:
        parts.append(
            "donors typically {typical_distance:.2f} away (nearest {typical_nearest:.2f}), "
            "at worst {worst_distance:.2f} ({worst_nearest:.2f})".format(**cost)
        )
        gap = f"gap {cost['gap']:.2g}" + f" in {cost['variable']}" * bool(cost["variable"])
        gap += f" in a class, {cost['overall_gap']:.2g} overall" * classes
        parts.append(gap if cost["gap"] else "no gap")
    if cost["other_classes"] >= 0.005:
        parts.append(f"{cost['other_classes']:.0%} from other classes")
    if cost["left_out"]:
        parts.append(f"{counted(cost['left_out'], 'row')} left out")
    return "; ".join(parts)


def as_flags(changes: dict[str, Any], before: Step) -> str:
    """List flags add up, and an empty value clears what came before it."""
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
        words += [word for each in values for word in (flag_for(name), each)]
    return shlex.join(words)


def _item(label: Any) -> str:
    """An entry of a comma-separated list, quoted as in CSV if it has to be."""
    text = label_text(label)
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text
