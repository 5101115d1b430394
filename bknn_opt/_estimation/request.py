"""What is asked of `estimate`, checked. The command's `--help` reads it, so it is light."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

from bknn_opt._checks import OptionError, one_name, one_of, several

STATISTICS = ("total", "mean", "ratio", "median", "quantile")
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
        return cls(
            **{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments}
        )

    @classmethod
    def linear(cls, statistic: str, by: Any, over: Hashable | None) -> Request:
        if statistic in ("median", "quantile"):
            raise OptionError(
                "statistic", f"cannot be {statistic!r} here: it has no linearised values."
            )
        return cls(statistic, by=by, over=over)

    def __post_init__(self) -> None:
        one_of("statistic", self.statistic, STATISTICS)
        self.level = _share("level", self.level, 0.95)
        self.over = one_name("over", self.over)
        for name in ("strata", "clusters", "by", "replicates", "q"):
            setattr(self, name, several(name, getattr(self, name)))
        for name, statistic, given in (
            ("q", "quantile", bool(self.q)),
            ("over", "ratio", self.over is not None),
        ):
            if given != (self.statistic == statistic):
                raise OptionError(
                    name, f"{'is only' if given else 'is needed'} for the statistic {statistic!r}."
                )
        self.q = [_share("q", each, 0.5) for each in self.q] or [0.5] * (self.statistic == "median")
        for name in ("replicate_method", "replicate_scale", "fay"):
            if not self.replicates and getattr(self, name) is not None:
                raise OptionError(name, "has no use without replicates. Name their columns.")
        if self.replicates and (self.strata or self.clusters or self.fpc is not None):
            raise OptionError(
                "replicates", "take the place of strata, clusters and fpc. Give one design."
            )


def _share(name: str, value: Any, example: float) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(name, f"must lie between 0 and 1, such as {example}, not {value!r}.")
    return float(value)
