"""The linearised values z, whose design variance is that of an imputed total.

With δ the domain indicator, and W_i the weight of the recipients in the domain that i gave to,

    respondent    d_i z_i = d_i δ_i y_i + W_i (y_i - m_i)
    recipient     d_j z_j = d_j δ_j m_j + d_j (δ_j - mean δ) h_j

h_j is the linear prediction at j's donor less that at j. Balance makes Σ d_j h_j vanish over a
class but not over a part of one, so the mean is over the class, and is 0 where it is not balanced.
What rounding leaves of that sum, times the mean, is given to one recipient of the class.

The first term of each line is the usual linearisation after imputation (Kim and Rao, 2009,
Biometrika 96), in its form for nearest neighbours (Yang and Kim, 2019, Advances in Econometrics
39). Treating response as coming before sampling is the reverse approach of Shao and Steel (1999,
JASA 94). The term in h is ours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Donations(NamedTuple):
    """One line for each imputed cell of one target; the last four have a column a level."""

    recipient: np.ndarray  # place in the table
    donor: np.ndarray
    balanced_in: np.ndarray  # number of the class, or -1 if its draw is not balanced
    prediction: np.ndarray  # m_j
    mismatch: np.ndarray  # h_j
    residual: np.ndarray  # the donor's y_i - m_i
    residual_variance: np.ndarray  # Σ_i psi_ij (y_i - m_i)²


def linearise(
    donations: Donations, level: int, y: np.ndarray, d: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """d·z for the total of completed `y` over the rows `inside`, and each row's variance due to
    nonresponse: (N,) each. `d` and `y` are 0 at rows out of scope."""
    weight = d[donations.recipient]
    counted = weight * inside[donations.recipient]
    group = donations.balanced_in + 1
    share = np.bincount(group, counted)[group] / np.bincount(group, weight)[group] * (group > 0)
    mismatch = (counted - share * weight) * donations.mismatch[:, level]
    left = np.bincount(group, share * weight * donations.mismatch[:, level])
    classes, first = np.unique(group, return_index=True)
    mismatch[first] += left[classes]
    given = np.bincount(donations.donor, counted * donations.residual[:, level], len(y))

    weighted, nonresponse = d * inside * y + given, given**2.0
    weighted[donations.recipient] = counted * donations.prediction[:, level] + mismatch
    nonresponse[donations.recipient] = (
        counted**2 * donations.residual_variance[:, level] + mismatch**2
    )
    return weighted, nonresponse


def carried_weights(donations: Donations, own: np.ndarray) -> np.ndarray:
    """The weights `own` (N,) once each recipient has handed its weight to its donor."""
    carried = own + np.bincount(donations.donor, own[donations.recipient], len(own))
    carried[donations.recipient] = 0.0
    return carried
