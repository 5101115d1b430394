"""The allowance for imputation: the influence values z of a total with imputed cells.

With m a prediction of y, δ the domain indicator, and W_i the weight of the recipients in the
domain whose donor is i,

    respondent    d_i z_i = d_i δ_i y_i + W_i (y_i - m_i)
    recipient     d_j z_j = d_j δ_j m_j + d_j (δ_j - mean δ) h_j

h_j is the linear prediction at j's donor less that at j. Balance makes Σ d_j h_j vanish over a
class but not over a part of one, so the mean is over the class, and is 0 where it is not balanced.
What rounding leaves of that sum, times the mean, is added to one recipient of the class. Under
overall balance those remainders cancel between classes, and are treated in the same way once more.

The first term of each line is the usual linearisation after imputation (Kim and Rao, 2009,
Biometrika 96), in its form for nearest neighbours (Yang and Kim, 2019, Advances in Econometrics
39). Treating response as coming before sampling is the reverse approach of Shao and Steel (1999,
JASA 94). The term in h is ours.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

_TINY = 0.02  # a share of the rows, or of a class's recipients
_MANY = 5_000  # recipients; with fewer, nothing is worth leaving out


class Recipients(NamedTuple):
    """The imputed cells of one column."""

    row: np.ndarray  # (cells,) in the table
    balanced_in: np.ndarray  # number of the class, or -1 if its draw is not balanced
    pooled_in: np.ndarray  # the same, with one number for classes that are balanced together
    prediction: np.ndarray  # (cells, levels) m_j
    mismatch: np.ndarray  # (cells, levels) h_j
    residual_variance: np.ndarray  # (cells, levels) Σ_i ψ_ij (y_i - m_i)²

    @staticmethod
    def unbalanced(row: np.ndarray, prediction: np.ndarray, variance: np.ndarray) -> Recipients:
        no_class = np.full(len(row), -1)
        return Recipients(row, no_class, no_class, prediction, np.zeros(prediction.shape), variance)


class Pairs(NamedTuple):
    """Each recipient with its drawn donor, or with every possible donor.

    The second holds where the draw keeps the column's own total, which is then the total under ψ.
    How far the drawn donor is from the mean of the possible ones then counts in h.
    """

    recipient: np.ndarray  # (pairs,) rows of the table
    donor: np.ndarray
    share: np.ndarray  # of the recipient's weight: 1, or ψ_ij
    residual: np.ndarray  # (pairs, levels) the donor's y_i - m_i


class NearbyValues(NamedTuple):
    """What each recipient would have got from other respondents, to predict any function of y."""

    recipient: np.ndarray  # (cells,) rows of the table
    donor: np.ndarray
    near_recipient: np.ndarray  # (cells, neighbours) from those nearest to it, padded with NaN
    near_donor: np.ndarray  # the same, from those nearest to its donor


_Arrays = TypeVar("_Arrays", Recipients, Pairs, NearbyValues)


def take(arrays: _Arrays, places: np.ndarray) -> _Arrays:
    return type(arrays)(*(each[places] for each in arrays))


def concatenate(parts: Sequence[_Arrays]) -> _Arrays:
    return type(parts[0])(*(np.concatenate(each) for each in zip(*parts, strict=True)))


class Donations(NamedTuple):
    """All that the imputation of one column says about the error of its totals."""

    recipients: Recipients
    pairs: Pairs

    @staticmethod
    def unbalanced(
        recipient: np.ndarray, donor: np.ndarray, prediction: np.ndarray, residual: np.ndarray
    ) -> Donations:
        """One donor for each recipient, from a draw whose balance is not counted on."""
        return Donations(
            Recipients.unbalanced(recipient, prediction, residual**2),
            Pairs(recipient, donor, np.ones(len(recipient)), residual),
        )

    @staticmethod
    def joined(parts: Sequence[Donations]) -> Donations:
        return Donations(
            concatenate([each.recipients for each in parts]),
            concatenate([each.pairs for each in parts]),
        )

    def renumbered(self, place: Callable[[np.ndarray], np.ndarray]) -> Donations:
        """For a part of the table, in which a row is at `place(row)`."""
        recipients, pairs = self
        return Donations(
            recipients._replace(row=place(recipients.row)),
            pairs._replace(recipient=place(pairs.recipient), donor=place(pairs.donor)),
        )

    def respondent_weights(self, weights: np.ndarray) -> np.ndarray:
        """The `weights` (N,) after each recipient's has moved to its donors."""
        pairs = self.pairs
        moved = weights[pairs.recipient] * pairs.share
        after = weights + np.bincount(pairs.donor, moved, len(weights))
        after[self.recipients.row] = 0.0
        return after

    def linearise(
        self, level: int, y: np.ndarray, d: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the total of the completed `y` with `weights` of any sign, such as a domain's d·δ.

        Three arrays (N,): d·z, the part of it that is a donor's residual, and each recipient's
        nonresponse variance.
        """
        recipients, pairs = self
        moved = weights[pairs.recipient] * pairs.share
        residuals = np.bincount(pairs.donor, moved * pairs.residual[:, level], len(y))
        w = weights[recipients.row]
        mismatch = _mismatch_terms(recipients, level, d[recipients.row], w)

        values = weights * y + residuals
        values[recipients.row] = w * recipients.prediction[:, level] + mismatch
        variance = np.zeros(len(y))
        variance[recipients.row] = w**2 * recipients.residual_variance[:, level] + mismatch**2
        return values, residuals, variance


def _mismatch_terms(recipients: Recipients, level: int, d: np.ndarray, w: np.ndarray) -> np.ndarray:
    """The terms in h. `d` holds the recipients' weights, and `w` the same times δ.

    Each recipient is measured against its class's mean of δ, each class against the mean of the
    classes balanced with it, and those against 0. A group's term goes to its first recipient.
    """
    h = recipients.mismatch[:, level]
    terms = np.zeros(len(h))
    group = np.arange(len(h))
    not_balanced = np.zeros(len(h), np.int64)
    for wider in (recipients.balanced_in + 1, recipients.pooled_in + 1, not_balanced):
        mean = np.bincount(wider, w)[wider] / np.bincount(wider, d)[wider]
        expected = np.where(wider > 0, mean * d, 0.0)
        groups, first = np.unique(group, return_index=True)
        terms[first] += np.bincount(group, (w - expected) * h)[groups]
        w = expected
        group = wider
    return terms


class DonationIndex:
    """Finds the donations that bear on a domain, so that a tiny domain takes little work."""

    def __init__(self, donations: Donations, n: int) -> None:
        self._donations = donations
        self._n = n

    def is_tiny(self, rows: np.ndarray) -> bool:
        return len(self._donations.recipients.row) > _MANY and len(rows) < _TINY * self._n

    def of(self, rows: np.ndarray) -> Donations:
        """For a tiny domain: its recipients, and those that were balanced together with them.

        Balance does next to nothing for a tiny part of a class, so there it is ignored.
        """
        if not self.is_tiny(rows):
            return self._donations
        recipients, pairs = self._donations
        cells = self._cells_by_row.members(rows)
        classes, counts = np.unique(recipients.balanced_in[cells] + 1, return_counts=True)
        kept = classes[(classes > 0) & (counts >= _TINY * self._cells_by_class.sizes[classes])]
        found = take(recipients, np.union1d(cells, self._cells_by_class.members(kept)))
        balanced_in = np.where(np.isin(found.balanced_in + 1, kept), found.balanced_in, -1)
        return Donations(
            found._replace(balanced_in=balanced_in, pooled_in=balanced_in),
            take(pairs, self._pairs_by_row.members(rows)),
        )

    @cached_property
    def _cells_by_row(self) -> _Groups:
        return _Groups(self._donations.recipients.row, self._n)

    @cached_property
    def _cells_by_class(self) -> _Groups:
        return _Groups(self._donations.recipients.balanced_in + 1, 0)

    @cached_property
    def _pairs_by_row(self) -> _Groups:
        return _Groups(self._donations.pairs.recipient, self._n)


class _Groups:
    """The places that hold each code, for at least n codes."""

    def __init__(self, codes: np.ndarray, n: int) -> None:
        self._order = np.argsort(codes, kind="stable")
        self.sizes = np.bincount(codes, minlength=n)
        self._ends = self.sizes.cumsum()

    def members(self, codes: np.ndarray) -> np.ndarray:
        sizes = self.sizes[codes]
        offsets = (self._ends[codes] - sizes.cumsum()).repeat(sizes)
        return self._order[np.arange(sizes.sum()) + offsets]
