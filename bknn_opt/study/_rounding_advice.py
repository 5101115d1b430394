"""What a rounding study advises, from its table.

The yardstick is the user's own setting: the k that `impute` chooses, in the classes as they are.
No advice measures worse than the best method without bias there, or than the default selection.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bknn_opt._wording import number
from bknn_opt.study._rounding_budget import FEWEST

# Among equals the first is taken, since it is the quickest that balances.
_UNBIASED = {
    "cube, LP": "the cube",
    "cube, drop": "the cube that drops variables",
    "lottery": "the lottery",
    "independent": "independent draws",
}
_WORTH = 0.8  # to be advised, another k must cut the error to this share
_WORTH_BIAS = 0.5  # and exact selection to this share
_SAME = 1e-9  # figures that differ by a smaller share are equal


class Choice(NamedTuple):
    """The best method of one setting."""

    row: pd.Series  # of the table, with its `flags`
    error: float  # variance and squared bias; for a category, the imbalance
    most: float  # the same, with two Monte Carlo errors added to each figure
    reason: str


def setting(row: pd.Series) -> str:
    size = "" if pd.isna(row["class_size"]) else f", classes of {row['class_size']} recipients"
    used = " to ".join(map(str, sorted({row["k_least"], row["k_most"]})))
    how = " (chosen automatically)" if isinstance(row["k"], str) else ""
    return f"k = {used}{how}{size}"


def figure(value: float) -> str:
    return number(float(f"{value:.3g}"))


def choose(rows: pd.DataFrame, numeric: bool) -> Choice | None:
    """For one target and setting; None if no method without bias was measured."""
    rows = rows.set_index("method", drop=False)
    error = most = rows["imbalance"]
    if numeric:
        error = rows["variance"] + rows["bias"] ** 2
        bias = rows["bias"].abs() + 2 * rows["bias_se"]
        most = rows["variance"] + 2 * rows["variance_se"] + bias**2
    enough = rows["draws"] >= FEWEST
    most = most.where(enough | rows["computed"], np.inf)  # from fewer, an error is itself a guess
    unbiased = error.reindex(list(_UNBIASED)).dropna()
    if unbiased.empty:
        return None

    def unclear(one: str, other: str) -> str:
        margin = np.hypot(most[one] - error[one], most[other] - error[other])
        if np.isinf(margin):
            return ", though from few draws"
        within = error[other] - error[one] < margin
        return ", a difference within Monte Carlo error" if within else ""

    name = str((unbiased <= unbiased.min() * (1 + _SAME)).idxmax())
    best = error[name]
    what = "the total's variance" if numeric else "the mean imbalance"
    reason = f"Use {_UNBIASED[name]}: there is no bias, and {what} is {figure(best)}"
    other = "lottery" if name == "cube, LP" else "cube, LP"
    if other in unbiased:
        reason += f", against {figure(unbiased[other])} by {_UNBIASED[other]}"
        reason += unclear(name, other)
    reason += "."

    what = "the total's variance and squared bias sum to" if numeric else "the mean imbalance is"
    if "auto" in rows.index and enough["auto"] and error["auto"] < best * (1 - _SAME):
        reason = (
            f"Use the default selection: {what} {figure(error['auto'])}, against {figure(best)} "
            f"by {_UNBIASED[name]}{unclear('auto', name)}."
        )
        if rows.loc["auto", "changed"]:
            reason += " Where it changes donors, they depart from ψ."
        name = "auto"
    exact = most[rows["tolerance"].notna() & enough].dropna()
    if numeric and len(exact) and exact.min() < min(_WORTH_BIAS * best, error[name]):
        name = str(exact.idxmin())
        reason = (
            f"Use exact selection if the total matters most: {what} about {figure(error[name])}, "
            f"against {figure(best)} without bias. Donors then depart from ψ."
        )
    return Choice(rows.loc[name], error[name], most[name], reason)


def advise(settings: list[pd.DataFrame]) -> list[dict[str, Any]]:
    """For one target, a recommendation for each setting. The `best` of them is the advice."""
    numeric = any(rows["variance"].notna().any() for rows in settings)
    firsts = [rows.iloc[0] for rows in settings]
    choices = [choose(rows, numeric) for rows in settings]
    place = next(n for n, row in enumerate(firsts) if is_own(row))
    own = choices[place]
    assert own is not None  # the cube is always measured there
    found = []
    errors = []
    for first, choice in zip(firsts, choices, strict=True):
        taken = own
        reason = own.reason
        if choice is not own and (objection := _objection(first, choice, own, numeric)):
            reason = f"{objection} Keep the k that impute chooses. {own.reason}"
        elif choice is not None and choice is not own:
            taken = choice
            reason = _for_another_k(choice, own)
        errors.append(taken.error if taken is choice else np.inf)
        found.append(
            {name: first[name] for name in ("target", "k", "class_size")}
            | {"method": taken.row["method"], "reason": reason, "flags": taken.row["flags"]}
            | {"use_k": taken.row["k"], "best": False}
        )
    found[int(np.argmin(errors))]["best"] = True
    return found


def is_own(row: pd.Series) -> bool:
    return isinstance(row["k"], str) and pd.isna(row["class_size"])


def _objection(first: pd.Series, choice: Choice | None, own: Choice, numeric: bool) -> str | None:
    """Why another setting should not replace the user's own, if it should not."""
    if not pd.isna(first["class_size"]):
        return "These classes were split at random, which impute does not do."
    if not numeric:  # a longer list balances better, while the counts of the levels vary more
        return "A category has no total by which to compare values of k."
    if choice is None:
        return "This k was not measured in the time."
    if first["relaxed"] > own.row["relaxed"]:
        return "At this k more classes cannot be balanced."
    if choice.most < _WORTH * own.error:
        return None
    verdict = "measures worse" if choice.error > own.error else "is not clearly better"
    return f"The best method at this k {verdict}, with {figure(choice.error)}."


def _for_another_k(choice: Choice, own: Choice) -> str:
    shift = figure(choice.row["expected"] - own.row["expected"])
    return (
        f"Use k = {choice.row['k']}: the best at the k that impute chooses measures "
        f"{figure(own.error)}. {choice.reason} This k also moves the expected total by {shift}, "
        "which no variance shows."
    )


def on_smaller_k(settings: list[pd.DataFrame]) -> str:
    """The price of the variance that a smaller k saves."""
    firsts = [rows.iloc[0] for rows in settings if pd.isna(rows["class_size"].iloc[0])]
    donors = "; ".join(f"{row['effective_donors']:.1f} at {setting(row)}" for row in firsts)
    return (
        "A smaller k trades this variance for fewer donors: each value then rests on fewer "
        f"respondents, and the expected total moves. Effective donors for a recipient: {donors}."
    )
