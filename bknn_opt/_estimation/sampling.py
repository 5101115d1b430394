"""The sampling design, from the columns that describe it."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from bknn_opt._estimation.design import Design
from bknn_opt._table.columns import Columns, group_rows
from bknn_opt._wording import listed
from bknn_opt.errors import InputError


def read_design(
    table: Columns,
    strata: tuple[Hashable, ...],
    clusters: tuple[Hashable, ...],
    fpc: Hashable | None,
) -> Design:
    """Rows out of scope were sampled too, so they count wherever their design is known."""
    columns = table.over(table.data)
    named = [*strata, *clusters, *([] if fpc is None else [fpc])]
    for name in named:
        columns.scope &= table.scope | columns.get(name, "part of the design").notna().to_numpy()
    stratum, labels = group_rows(columns, strata, "strata")
    cluster = np.where(columns.scope, columns.scope.cumsum() - 1, -1)
    if clusters:
        cluster = group_rows(columns, (*strata, *clusters), "clusters")[0]
    of_cluster = np.zeros(cluster.max() + 1, np.int64)
    of_cluster[cluster[columns.scope]] = stratum[columns.scope]
    sampled = np.bincount(of_cluster)
    unit = "cluster" if clusters else "row"

    fraction = np.zeros(len(sampled))
    if fpc is not None:
        sizes = columns.positive(fpc, "fpc")
        population = np.zeros(len(sampled))
        population[stratum[columns.scope]] = sizes[columns.scope]
        advice = f"It must hold the number of {unit}s in the stratum's population."
        columns.refuse(fpc, sizes != population[stratum], "varies within a stratum", advice)
        columns.refuse(fpc, sizes < sampled[stratum], "is below the sample size", advice)
        fraction = sampled / population
    if len(lonely := np.flatnonzero((sampled == 1) & (fraction < 1))):
        which = "The sample"
        if strata:
            which = f"In {listed(strata)}, stratum {listed([labels[each] for each in lonely])}"
        raise InputError(
            f"{which} has only one {unit} ({columns.rows(np.isin(stratum, lonely))}), so its "
            "variance cannot be estimated. Merge it with a similar stratum, or give it an fpc "
            "of 1 if it was taken with certainty."
        )
    return Design(cluster, of_cluster, fraction, sampled)
