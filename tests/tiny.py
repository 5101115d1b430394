"""Tables small enough to work out by hand."""

import numpy as np
import pandas as pd

# Each recipient takes its nearest donor, whether or not that balances.
NEAREST = {"k": 1, "on_infeasible": "knn", "selection": "cube", "rng": 1}


def line(donors, recipients, **columns):
    """Rows with these values of x, the donors first. A donor's y is ten times its x."""
    x = np.array([*donors, *recipients], float)
    y = np.where(np.arange(len(x)) < len(donors), 10 * x, np.nan)
    return pd.DataFrame({"x": x, "y": y, **columns})


def in_classes(**lines):
    """The tables one below the other, with their names in the column c."""
    return pd.concat([table.assign(c=name) for name, table in lines.items()], ignore_index=True)


def balances_at(k):
    """One recipient whose first k - 1 donors all lie below it."""
    return line([*(20 - np.arange(1, k) / 2), 20 + k, 80, 90, 99], [20])


def out_of_reach(donors=6, recipients=1):
    """The recipients lie above all donors."""
    return line(range(1, donors + 1), range(donors + 4, donors + 4 + recipients))
