"""The linearised values z, whose design variance is that of an imputed total.

With δ the domain indicator, and W_i the weight of the recipients in the domain that i gave to,

    respondent    d_i z_i = d_i δ_i y_i + W_i (y_i - m_i)
    recipient     d_j z_j = d_j δ_j m_j + d_j (δ_j - mean δ) h_j

h_j is the linear prediction at j's donor less that at j. Balance makes Σ d_j h_j vanish over a
class but not over a part of one, so the mean is over the class, and is 0 where it is not balanced.
What rounding leaves of that sum, times the mean, is given to one recipient of the class. Under
overall balance those remainders cancel between classes, and are treated in the same way once more.

The first term of each line is the usual linearisation after imputation (Kim and Rao, 2009,
Biometrika 96), in its form for nearest neighbours (Yang and Kim, 2019, Advances in Econometrics
39). Treating response as coming before sampling is the reverse approach of Shao and Steel (1999,
JASA 94). The term in h is ours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Donations(NamedTuple):
    """The imputed cells of one column. The arrays of values have a column for each level.

    Where the draw keeps the column's own total, that total is the one under ψ: every possible
    donor then gives its share, and how far the drawn donor is from their mean counts in h.
    """

    recipient: np.ndarray  # (cells,) place in the table
    balanced_in: np.ndarray  # number of the class, or -1 if its draw is not balanced
    pooled_in: np.ndarray  # the same, with one number for classes that are balanced together
    prediction: np.ndarray  # m_j
    mismatch: np.ndarray  # h_j
    residual_variance: np.ndarray  # Σ_i ψ_ij (y_i - m_i)²
    taker: np.ndarray  # (gifts,) place in the table
    donor: np.ndarray
    share: np.ndarray  # 1 for a drawn donor, or ψ_ij
    residual: np.ndarray  # the donor's y_i - m_i


def linearise(
    donations: Donations, level: int, y: np.ndarray, d: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For the total of completed `y` over the rows `inside`: d·z; the part of it that is a
    respondent's residual; and each recipient's variance due to nonresponse. All are (N,)."""
    own = d * inside
    weight = d[donations.recipient]
    h = donations.mismatch[:, level]
    counted = own[donations.recipient]
    mismatch = np.zeros(len(h))
    scope = np.arange(len(h))
    # From recipients to classes to the whole, each is measured against the next wider share.
    for wider in (donations.balanced_in + 1, donations.pooled_in + 1, np.zeros(len(h), np.int64)):
        share = np.bincount(wider, counted)[wider] / np.bincount(wider, weight)[wider] * (wider > 0)
        groups, first = np.unique(scope, return_index=True)
        mismatch[first] += np.bincount(scope, (counted - share * weight) * h)[groups]
        counted = share * weight
        scope = wider
    counted = own[donations.recipient]
    carried = own[donations.taker] * donations.share
    given = np.bincount(donations.donor, carried * donations.residual[:, level], len(y))

    weighted = own * y + given
    unknown = np.zeros(len(y))
    weighted[donations.recipient] = counted * donations.prediction[:, level] + mismatch
    unknown[donations.recipient] = counted**2 * donations.residual_variance[:, level] + mismatch**2
    return weighted, given, unknown


def carried_weights(donations: Donations, own: np.ndarray) -> np.ndarray:
    """The weights `own` (N,) once each recipient has handed its weight to its donors."""
    carried = own + np.bincount(donations.donor, own[donations.taker] * donations.share, len(own))
    carried[donations.recipient] = 0.0
    return carried
