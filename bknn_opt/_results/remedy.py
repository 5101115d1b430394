"""A way out of infeasibility."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from bknn_opt._wording import as_keywords


@dataclass(frozen=True)
class Remedy:
    """A change of options that was tried, and under which every class can be imputed."""

    kind: str
    """One of "raise_k", "max_uses", "scale_by", "overall", "min_donors", "auxiliaries", "distance",
    "balance_on", "merge_classes", "drop_rule", "exclude" and "relax"."""
    description: str
    """What changes."""
    options: dict[str, Any]
    """Keywords for `impute`, in place of any of the same name."""
    flags: str
    """The same change as flags to add at the end of the `bknn` command."""
    cost: dict[str, Any] = field(default_factory=dict)
    """Measured on its trial: `k`; the donors' `typical_distance` and `worst_distance`, beside the
    `typical_nearest` and `worst_nearest`; the largest standardised `gap` in a class that you gave,
    its `variable`, and the `overall_gap`; the share of recipients served from `other_classes`; and
    the recipients `left_out`."""

    def __str__(self) -> str:
        return f"{self.description}: {as_keywords(self.options)}"
