"""Data to try things on.

MU284 is from Särndal, Swensson and Wretman (1992), *Model Assisted Survey Sampling*, appendix B,
as distributed in the R package `sampling` 2.9 by Yves Tillé and Alina Matei.
"""

from importlib import resources as _resources

import numpy as _np
import pandas as _pd

__all__ = ["example", "mu284"]


def mu284() -> _pd.DataFrame:
    """The 284 Swedish municipalities, complete.

    `LABEL` names them. `P85` and `P75` are populations in thousands; `RMT85` is the municipal tax
    revenue in millions of kronor; `CS82`, `SS82` and `S82` are Conservative, Social Democratic and
    all council seats; `ME84` counts employees; `REV84` is the value of real estate; `REG` and `CL`
    are the region and a cluster of neighbouring municipalities.

    Examples:
        >>> print(bk.datasets.mu284()["RMT85"].sum())
        69605
    """
    with (_resources.files(__name__) / "mu284.csv").open() as file:
        return _pd.read_csv(file)


def example(infeasible: bool = False) -> _pd.DataFrame:
    """MU284 with `RMT85` missing for 30% of the municipalities, the same ones at every call.

    Small municipalities respond less often. With `infeasible`, the ten largest are missing
    instead, and no donors can match their population.

    Examples:
        >>> print(bk.datasets.example()["RMT85"].isna().sum())
        85
    """
    data = mu284()
    if infeasible:
        missing = data["P85"].nlargest(10).index
    else:
        # An exponential race samples without replacement, in proportion to 1/P85.
        race = -_np.log(_np.random.default_rng(284).random(len(data))) * data["P85"]
        missing = race.nsmallest(round(0.3 * len(data))).index
    data["RMT85"] = data["RMT85"].astype("Int64").mask(data.index.isin(missing))
    return data
