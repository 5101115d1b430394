"""The flags that ask for estimates, and the tables that they give."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from bknn_opt._cli.flags import Many, items, panel, parsed
from bknn_opt._estimation.request import REPLICATE_SCALES, STATISTICS, Request
from bknn_opt._wording import either, flag_for, free_name, number
from bknn_opt.errors import BknnWarning, InputError

if TYPE_CHECKING:
    import pandas as pd

    from bknn_opt._cli.loading import Loaded

_estimating = panel("Estimates")


@dataclass
class Estimates:
    estimate: Annotated[Many, _estimating("WHAT", f"{either(STATISTICS)}, with errors.")] = None
    strata: Annotated[Many, _estimating("A,B", "Columns of sampling strata.")] = None
    clusters: Annotated[Many, _estimating("A,B", "Columns of first-stage clusters.")] = None
    fpc: Annotated[str | None, _estimating("COLUMN", "Population size of the stratum.")] = None
    by: Annotated[Many, _estimating("A,B", "Columns of domains.")] = None
    level: Annotated[float, _estimating("P", "Coverage of the intervals.")] = 0.95
    q: Annotated[Many, _estimating("0.1,0.9", "The shares, for quantile.", "--q")] = None
    over: Annotated[str | None, _estimating("COLUMN", "The denominator, for ratio.")] = None
    replicates: Annotated[Many, _estimating("'REPWT*'", "Columns of replicate weights.")] = None
    replicate_method: Annotated[
        str | None,
        _estimating("NAME", f"{either(REPLICATE_SCALES)}."),
    ] = None
    replicate_scale: Annotated[
        Many,
        _estimating("F,G", "Factors on the squared deviations."),
    ] = None
    fay: Annotated[float | None, _estimating("RHO", "Fay's coefficient.")] = None
    estimates: Annotated[Path | None, _estimating("FILE", "Write the table of estimates.")] = None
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
        """Columns of amounts, or patterns for them."""
        return [*filter(None, (self.fpc, self.over)), *items(self.replicates)]

    @property
    def files(self) -> dict[str, Path | None]:
        return {"--linearised": self.linearised, "--estimates": self.estimates}

    def check(self) -> None:
        """Before the file is read, so that no long run is lost."""
        for name, value in vars(self).items():
            given = name not in ("estimate", "level") and value != getattr(Estimates, name)
            if given and not self.statistics:
                raise InputError(
                    f"Flags such as {flag_for(name)} need --estimate {either(STATISTICS)}."
                )
        for flag, statistic in (("q", "quantile"), ("over", "ratio")):
            if getattr(self, flag) and statistic not in self.statistics:
                raise InputError(f"--{flag} needs --estimate {statistic}.")
        for each in self.statistics:
            Request(each, **self._options(each, lambda name: name))
            if self.linearised:
                Request.linear(each, None, self.over if each == "ratio" else None)

    def _options(self, statistic: str, resolve: Callable[[str], str]) -> dict[str, Any]:
        scales = [each for given in self.replicate_scale or () for each in given.split(",")]
        shares = items(self.q) if statistic == "quantile" else []
        return {
            "strata": [resolve(name) for name in items(self.strata)],
            "clusters": [resolve(name) for name in items(self.clusters)] if self.clusters else None,
            "by": [resolve(name) for name in items(self.by)],
            "fpc": resolve(self.fpc) if self.fpc else None,
            "level": self.level,
            "q": [parsed("--q", each, float) for each in shares],
            "over": resolve(self.over) if self.over and statistic == "ratio" else None,
            "replicates": items(self.replicates),
            "replicate_method": self.replicate_method,
            "replicate_scale": [parsed("--replicate-scale", s, float) for s in scales] or None,
            "fay": self.fay,
        }

    def table(self, result: Any, loaded: Loaded) -> tuple[pd.DataFrame | None, list[str]]:
        """The estimates, if any were asked for, and their caveats."""
        import pandas as pd

        resolve = loaded.table.resolve
        replicates = {"replicates": loaded.matching(items(self.replicates))}
        with warnings.catch_warnings(record=True) as caveats:
            warnings.simplefilter("always", BknnWarning)
            tables = {
                each: result.estimate(each, **self._options(each, resolve) | replicates)
                for each in self.statistics
            }
        notes = list(dict.fromkeys(str(each.message) for each in caveats))
        if len(tables) < 2:
            return next(iter(tables.values()), None), notes
        both = pd.concat(tables, names=["statistic"]).reset_index("statistic")
        leading = ("statistic", "target", "level", "domain", "q", "over")
        keys = [name for name in leading if name in both]
        return both[[*keys, *both.columns.drop(keys)]].reset_index(drop=True), notes

    def values(self, result: Any, loaded: Loaded) -> pd.DataFrame:
        """The linearised values, after the columns that describe the design."""
        names = [loaded.step.id, loaded.step.weights, *self.groups, *loaded.matching(self.sizes)]
        table = loaded.data[list(dict.fromkeys(loaded.table.resolve(n) for n in names if n))]
        for statistic in self.statistics:
            z = result.linearised(
                statistic,
                loaded.columns(self.by),
                over=self._options(statistic, loaded.table.resolve)["over"],
            )
            if len(self.statistics) > 1:
                z = z.add_suffix(f"_{statistic}")
            table = table.join(z.set_axis([free_name(name, table.columns) for name in z], axis=1))
        return table


def as_lines(estimates: pd.DataFrame | None) -> list[str]:
    if estimates is None:
        return []
    keys = [name for name in ("level", "q", "over") if name in estimates]
    table = estimates.astype(dict.fromkeys(keys, object)).fillna(dict.fromkeys(keys, ""))
    if estimates["level"].isna().all():
        table = table.drop(columns="level")
    return ["", table.to_string(index=False, float_format=number), ""]
