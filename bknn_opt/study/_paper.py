"""The simulation study of Hasler and Tillé, beside the figures that they published."""

from __future__ import annotations

from importlib import resources
from typing import Any

import pandas as pd

from bknn_opt._compute.random import seed_from, substream
from bknn_opt.datasets import mu284
from bknn_opt.study._simulate import Simulation, logistic_response, simulate

# The first auxiliary of each case also drives the response.
_CASES = {1: ["P85", "P75", "CS82"], 2: ["CS82"]}
_PUBLISHED_VARIANCE = {
    "published_monte_carlo": [13146.21, 1327932.0],
    "published_formula": [8172.74, 1244589.0],
}


def paper(
    *, replicates: int = 100, imputations: int = 100, n_jobs: int | None = None, rng: Any = None
) -> Simulation:
    """Run both cases of the paper on MU284: 70% response, k = 20, and the cube's LP landing.

    Both tables gain a column `case`, and columns such as `published_RB` with the paper's figures.

    Examples:
        >>> bk.study.paper(replicates=2, imputations=2, rng=1).variance["case"].tolist()
        [1, 2]
    """
    population = mu284()
    seed = seed_from(rng)
    runs = {
        case: simulate(
            population,
            "RMT85",
            auxiliaries,
            logistic_response(population[auxiliaries[0]]),
            replicates=replicates,
            imputations=imputations,
            n_jobs=n_jobs,
            rng=substream(seed, "case", case),
        )
        for case, auxiliaries in _CASES.items()
    }
    table = _stacked({case: run.table for case, run in runs.items()})
    variance = _stacked({case: run.variance for case, run in runs.items()})
    with (resources.files(__package__) / "published.csv").open() as file:
        table = table.merge(pd.read_csv(file, comment="#"), on=["case", "parameter", "method"])
    return Simulation(table, variance.assign(**_PUBLISHED_VARIANCE), seed)


def _stacked(by_case: dict[int, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(by_case, names=["case"]).reset_index("case").reset_index(drop=True)
