"""The errors that bknn_opt raises and the warnings that it gives."""

from __future__ import annotations

from typing import Any

__all__ = [
    "BknnError",
    "BknnWarning",
    "CappedKWarning",
    "DesignWarning",
    "ImbalanceWarning",
    "IncompleteDataWarning",
    "InfeasibleError",
    "InfluenceWarning",
    "InputError",
    "PlausibilityWarning",
    "RuleWarning",
    "SelectionWarning",
    "SolverError",
    "SolverWarning",
    "StrainWarning",
    "UnknownValueWarning",
]


class BknnError(Exception):
    """Base of every error raised on purpose."""


class InputError(BknnError, ValueError):
    """The data or an option cannot be used as given."""


class InfeasibleError(BknnError):
    """No donor probabilities balance the auxiliaries; `diagnosis` says why."""

    def __init__(self, message: str, diagnosis: Any = None) -> None:
        super().__init__(message)
        self.diagnosis = diagnosis


class SolverError(BknnError):
    """A solver stalled or failed. This proves nothing about feasibility."""


class BknnWarning(UserWarning):
    """Base of every warning. Each marks a weakened guarantee and is kept on the result."""


class ImbalanceWarning(BknnWarning):
    """A class was imputed with probabilities that do not balance."""


class CappedKWarning(BknnWarning):
    """Some recipients have fewer donors than the k that was asked for."""


class DesignWarning(BknnWarning):
    """An estimate took the groups for its clusters without being told to, or could not."""


class IncompleteDataWarning(BknnWarning):
    """Missing values left few donors, no distance, an undecided condition or a partial estimate."""


class PlausibilityWarning(BknnWarning):
    """Imputed values lost a strong association, came from far away, or from one donor."""


class StrainWarning(PlausibilityWarning):
    """Some recipients lie beyond their donors, and balance makes the others' values pay for it."""


class InfluenceWarning(PlausibilityWarning):
    """A donor whose value is far from those of its like moves the imputed total."""


class RuleWarning(PlausibilityWarning):
    """Some rows cannot meet a rule, or meet it only by a value that was moved to its limit."""


class SelectionWarning(BknnWarning):
    """Exact selection missed its tolerance, or `"auto"` changed donors that the cube drew."""


class SolverWarning(BknnWarning):
    """A solver's answer is usable but less accurate than usual."""


class UnknownValueWarning(BknnWarning):
    """A rule, `where` or a new row has a value that no row had, so it may be misspelt."""
