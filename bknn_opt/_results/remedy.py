"""A way out of infeasibility."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from bknn_opt._wording import as_keywords


@dataclass(frozen=True)
class Remedy:
    """A change of options that was tried, and under which every class can be imputed."""

    kind: str
    """One of "raise_k", "balance_on", "merge_classes", "drop_rule", "exclude" and "relax"."""
    description: str
    """What changes, and what it costs."""
    options: dict[str, Any]
    """Keywords for `impute`, in place of any of the same name."""
    flags: str
    """The same change as flags to add at the end of the `bknn` command."""

    def __str__(self) -> str:
        return f"{self.description}: {as_keywords(self.options)}"
