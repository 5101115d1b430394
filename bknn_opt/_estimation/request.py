"""The arguments of `estimate`, checked. `--help` reads this module, so it imports no numpy."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from bknn_opt._checks import OptionError, one_name, one_of, several

STATISTICS = ("total", "mean", "ratio", "median", "quantile")  # those of statistics.REGISTRY
# The factor on each squared deviation, for R replicates and Fay's ρ.
REPLICATE_SCALES: dict[str, Callable[[int, float], float] | None] = {
    "jk1": lambda r, _: (r - 1) / r,
    "jkn": None,
    "brr": lambda r, _: 1 / r,
    "fay": lambda r, rho: 1 / (r * (1 - rho) ** 2),
    "sdr": lambda r, _: 4 / r,
    "bootstrap": lambda r, _: 1 / (r - 1),
}


@dataclass
class Request:
    statistic: str = "total"
    strata: Any = None
    clusters: Any = None
    fpc: Hashable | None = None
    by: Any = None
    level: Any = 0.95
    q: Any = None
    over: Hashable | None = None
    replicates: Any = None
    replicate_method: str | None = None
    replicate_scale: Any = None
    fay: float | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Request:
        """From a function's arguments, of which the others are ignored."""
        return cls(
            **{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments}
        )

    @classmethod
    def linear(cls, statistic: str, by: Any, over: Hashable | None) -> Request:
        """For exported influence values, which need no design."""
        if statistic in ("median", "quantile"):
            raise OptionError(
                "statistic", f"cannot be {statistic!r} here: it has no linearised values."
            )
        return cls(statistic, by=by, over=over)

    def __post_init__(self) -> None:
        one_of("statistic", self.statistic, STATISTICS)
        self.level = _share("level", self.level, 0.95)
        self.over = one_name("over", self.over)
        self.names_clusters = self.clusters is not None  # even if it is to say that there are none
        for name in ("strata", "clusters", "by", "replicates", "q"):
            setattr(self, name, several(name, getattr(self, name)))
        self._only_for("quantile", "q", is_set=bool(self.q))
        self._only_for("ratio", "over", is_set=self.over is not None)
        self.q = [_share("q", each, 0.5) for each in self.q]
        for name in ("replicate_method", "replicate_scale", "fay"):
            if not self.replicates and getattr(self, name) is not None:
                raise OptionError(name, "has no use without replicates. Name their columns.")
        if self.replicates and (self.strata or self.clusters or self.fpc is not None):
            raise OptionError(
                "replicates", "take the place of strata, clusters and fpc. Give one design."
            )

    def _only_for(self, statistic: str, option: str, is_set: bool) -> None:
        if is_set and self.statistic != statistic:
            raise OptionError(option, f"is only for the statistic {statistic!r}.")
        if not is_set and self.statistic == statistic:
            raise OptionError(option, f"is needed for the statistic {statistic!r}.")


def _share(name: str, value: Any, example: float) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(name, f"must lie between 0 and 1, such as {example}, not {value!r}.")
    return float(value)
