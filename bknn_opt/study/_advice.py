"""Which selection a rounding study speaks for."""

from __future__ import annotations

import pandas as pd

from bknn_opt._wording import number
from bknn_opt.study._rounding_rows import FEWEST

_WORTH = 0.8  # a slower method must cut the variance to this share
_WORTH_BIAS = 0.5  # and one that departs from ψ, the mean squared error to this share


def recommend(rows: pd.DataFrame) -> tuple[str, str, str]:
    """For one target and setting: the method, the reason, and the flags."""
    rows = rows.set_index("method")
    numeric = rows["variance"].notna().any()
    column = "variance" if numeric else "imbalance"
    what = "the total's variance" if numeric else "the mean imbalance"
    cube = rows.loc["cube, LP", column]
    lottery = rows.loc["lottery", column]
    name = "lottery" if lottery < _WORTH * cube else "cube, LP"
    before, after = (number(float(f"{each:.3g}")) for each in (cube, lottery))
    reason = f"Use the cube: it has no bias, and {what} is {before}, or {after} by lottery."
    if name == "lottery":
        reason = f"Use the lottery: it has no bias, and cuts {what} from {before} to {after}."
    exact = rows[rows["tolerance"].notna() & (rows["draws"] >= FEWEST)]
    bias = exact["bias"].abs() + 2 * exact["bias_se"]
    error = (exact["variance"] + 2 * exact["variance_se"] + bias**2).dropna()
    if len(error) and error.min() < _WORTH_BIAS * min(cube, lottery):
        name = str(error.idxmin())
        reason = (
            "Use exact selection if the total matters most: its variance and squared bias sum to "
            f"at most {number(error.min())}, against {number(min(cube, lottery))} without bias. "
            "Donors then depart from ψ."
        )
    return name, reason, str(rows.loc[name, "flags"])
