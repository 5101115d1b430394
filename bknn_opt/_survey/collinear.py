"""Balancing columns that others determine but for rounding, such as a total stored in float32."""

from __future__ import annotations

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._neighbours import Metric, inverse_sd


def without_rounding_noise(x: np.ndarray, amounts: np.ndarray, complete: np.ndarray) -> np.ndarray:
    """x with such columns among `amounts` replaced by their fit, in the `complete` rows.

    Otherwise the noise would be one more variable to balance, and too faint for any solver. The
    fit is within 1e-5 standard deviations of the column. Without noise, x itself is returned.
    """
    if len(amounts) < 2 or complete.sum() < 2:
        return x
    known = x if complete.all() else x[complete]
    metric = Metric.fit(known, tuple(amounts.tolist()))
    if len(metric.columns) == len(amounts):
        return x
    dependent = np.setdiff1d(amounts, metric.columns)
    basis = np.column_stack([np.ones(len(known)), metric.whiten(np.arange(len(known)))])
    centred = known[:, dependent] - known[0, dependent]
    with single_threaded_blas():
        noise = centred - basis @ np.linalg.lstsq(basis, centred)[0]
    noisy = np.abs(noise).max(axis=0) > 1e-12 * np.abs(centred).max(axis=0)
    # Wild values have no say in what is dependent, and their misfit is no rounding.
    noisy &= np.abs(noise).max(axis=0) * inverse_sd(centred) < 0.1
    if not noisy.any():
        return x
    smooth = x.copy()
    smooth[np.ix_(complete, dependent[noisy])] -= noise[:, noisy]
    return smooth
