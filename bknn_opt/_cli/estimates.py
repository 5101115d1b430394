"""The flags that ask for estimates, and the tables that they give."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bknn_opt._cli.flags import Many, items, panel
from bknn_opt._wording import free_name, number
from bknn_opt.errors import BknnWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

    from bknn_opt._cli.loading import Loaded

_estimating = panel("Estimates")


@dataclass
class Estimates:
    estimate: Annotated[
        Many, _estimating("WHAT", "Print each target's total, mean or both, with errors.")
    ] = None
    strata: Annotated[Many, _estimating("A,B", "Columns of sampling strata.")] = None
    clusters: Annotated[Many, _estimating("A,B", "Columns of first-stage clusters.")] = None
    fpc: Annotated[str | None, _estimating("COLUMN", "Population size of the stratum.")] = None
    by: Annotated[Many, _estimating("A,B", "Columns of domains.")] = None
    level: Annotated[float, _estimating("P", "Coverage of the intervals.")] = 0.95
    linearised: Annotated[
        Path | None, _estimating("FILE", "Write the values z, for other survey software.")
    ] = None

    @property
    def statistics(self) -> list[str]:
        return list(dict.fromkeys(items(self.estimate)))

    @property
    def groups(self) -> list[str]:
        return [*items(self.strata), *items(self.clusters), *items(self.by)]

    @property
    def sizes(self) -> list[str]:
        return [self.fpc] if self.fpc else []

    def check(self) -> None:
        if not self.statistics and (self.groups or self.fpc or self.linearised):
            raise InputError("The design flags and --linearised need --estimate total or mean.")

    def table(self, result: Any, loaded: Loaded) -> tuple[pd.DataFrame | None, list[str]]:
        """The estimates, if any were asked for, and their caveats."""
        import pandas as pd

        strata, clusters, by = map(loaded.columns, (self.strata, self.clusters, self.by))
        design = strata, clusters, loaded.table.resolve(self.fpc) if self.fpc else None, by
        with warnings.catch_warnings(record=True) as caveats:
            warnings.simplefilter("always", BknnWarning)
            tables = {each: result.estimate(each, *design, self.level) for each in self.statistics}
        notes = list(dict.fromkeys(str(each.message) for each in caveats))
        if len(tables) < 2:
            return next(iter(tables.values()), None), notes
        both = pd.concat(tables, names=["statistic"]).reset_index("statistic")
        return both.reset_index(drop=True), notes

    def values(self, result: Any, loaded: Loaded) -> pd.DataFrame:
        """The linearised values, after the columns that describe the design."""
        names = [loaded.step.id, loaded.step.weights, *self.groups, *self.sizes]
        table = loaded.data[list(dict.fromkeys(loaded.table.resolve(n) for n in names if n))]
        for statistic in self.statistics:
            z = result.linearised(statistic, loaded.columns(self.by))
            z = z.add_suffix(f"_{statistic}" * (len(self.statistics) > 1))
            table = table.join(z.set_axis([free_name(name, table.columns) for name in z], axis=1))
        return table


def as_lines(estimates: pd.DataFrame | None) -> list[str]:
    if estimates is None:
        return []
    table = estimates.fillna({"level": ""})
    table = table.drop(columns="level") if estimates["level"].isna().all() else table
    return ["", table.to_string(index=False, float_format=number), ""]
