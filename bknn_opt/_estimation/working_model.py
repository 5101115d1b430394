"""What a fitted prediction, and predictors that were themselves imputed, add to the values z.

Both terms come from a linear working model y = βᵀx + e, with G = XᵀX plus the ridge penalty.

1. Donors match on the prediction, not on x, so Δ = Σ_j d_j (x_j - x_donor) is not zero, and the
   error in β reaches the total. Respondent i adds x_iᵀG⁻¹Δ · e_i (compare Yang and Kim, 2020,
   Scandinavian Journal of Statistics 47).
2. Where a recipient's predictors M were imputed, its value rests on the other predictors alone,
   with the slopes β - P u, where P is the inverse covariance of x and u = P_MM⁻¹ β_M. So a
   respondent's residual is larger by x_iᵀP ū, and it stands for the weight g_i of a regression
   estimator. The recipient's own prediction holds the noise uᵀP x_j of that imputation, except in
   so far as the draw of the predictor was balanced over the same rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._prediction.features import Matrix
from bknn_opt._prediction.fits import MOST_ROWS, ridge
from bknn_opt._prediction.missing import (
    empty_rates,
    excess_share,
    fill_missing,
    precision,
    solve_on,
)

_ROWS_FOR_P = 20_000  # enough to estimate the covariance of x


class ModelTerms(NamedTuple):
    """Arrays (N,)."""

    respondents: np.ndarray  # added to their d·z
    recipients: np.ndarray  # added to their d·z
    variance: np.ndarray  # added to the recipients' variance due to nonresponse


class _PredictorNoise(NamedTuple):
    """The parts of the second term that are the same in every domain."""

    residual: np.ndarray  # x_iᵀP ū, for each row
    noise: np.ndarray  # uᵀP x_j, for each recipient
    variance: np.ndarray  # of that noise, uᵀβ
    balanced_share: float  # of that noise


class WorkingModel:
    """The regression of y (N, levels), divided by each row's `size`, on a matrix of predictors.

    `imputed` (N,) marks the recipients, and `balanced` says whether their draw was balanced.
    `recipient` (N,) is the one whose draw filled each row, or -1.
    """

    def __init__(
        self,
        matrix: Matrix,
        y: np.ndarray,
        *,
        d: np.ndarray,
        size: np.ndarray,
        imputed: np.ndarray,
        matched_on_prediction: bool,
        balanced: bool,
        seed: int,
        recipient: np.ndarray,
    ) -> None:
        rows = matrix.rows
        receives = imputed[rows]
        self.size = size
        self.filled = recipient >= 0
        self._recipient = recipient
        self._rows = rows
        self._receives = receives
        self._d = (d * size)[rows]
        self._matched_on_prediction = matched_on_prediction
        self._noise_by_level: dict[int, _PredictorNoise] = {}

        with single_threaded_blas():
            # A predictor that is still missing was in effect drawn, if respondents seldom lack it.
            rates = (empty_rates(matrix.empty, rows) for rows in (receives, ~receives))
            drawn = matrix.empty & (excess_share(*rates) > 0.5)[:, None]
            filled = matrix.missing & ~matrix.empty
            matrix, _ = fill_missing(matrix, receives, np.random.default_rng(seed))
            self._fit(matrix, y[rows] / size[rows, None])

        # The last entry serves the features that belong to no predictor.
        not_observed = np.vstack([drawn | filled, np.zeros(len(rows), np.bool_)])[:, receives]
        self._imputed_features = not_observed[matrix.variable].T.copy()  # M, for each recipient
        # The share of each predictor's recipients that are the target's too.
        overlap = filled[:, receives].sum(axis=1) / np.maximum(filled.sum(axis=1), 1)
        self._overlap = np.zeros(len(matrix.variable))
        if balanced:
            self._overlap = np.append(overlap, 0.0)[matrix.variable]

    def _fit(self, matrix: Matrix, y: np.ndarray) -> None:
        respondents = np.flatnonzero(~self._receives)[:MOST_ROWS]
        x = matrix.x - matrix.x[:, respondents].mean(axis=1, keepdims=True)
        centre = y[respondents].mean(axis=0)
        sd = y[respondents].std() or 1.0
        fit = ridge(x[:, respondents], (y[respondents] - centre) / sd, matrix.curved)
        self._x = x  # (features, rows)
        self._beta = fit.slopes * sd
        self._g_inverse = np.linalg.inv(fit.normal)
        residuals = y - centre - x.T @ self._beta
        self._e = residuals * ~self._receives[:, None]
        self._imputed_e = residuals[self._receives]
        self._in_fit = np.arange(len(y)) <= respondents[-1]
        first = x[:, :_ROWS_FOR_P]
        self._p = precision(first - first.mean(axis=1, keepdims=True))

    def terms(self, level: int, weights: np.ndarray, respondent_weights: np.ndarray) -> ModelTerms:
        """For the `filled` rows' weights times the sizes, before and after they move to donors."""
        weights = np.bincount(self._recipient[self.filled], weights[self.filled], len(weights))
        x = self._x
        rows = self._rows
        receives = self._receives
        w = weights[rows] * receives
        terms = ModelTerms(*np.zeros((3, len(weights))))
        with single_threaded_blas():
            if self._matched_on_prediction:
                delta = x @ (weights - respondent_weights)[rows]
                reach = self._g_inverse @ delta @ x
                terms.respondents[rows] = reach * self._e[:, level] * self._in_fit
            if self._imputed_features.any() and w.any():
                residual, noise, variance, balanced_share = self._predictor_noise(level)
                g = w.sum() / (~receives).sum() + self._g_inverse @ (x @ w) @ x * self._in_fit
                terms.respondents[rows] += g * residual * ~receives
                # Balance removes the noise as far as the domain covers the recipients.
                # For weights d·δ this is the domain's share of the recipients' weight.
                covered = w.sum() ** 2 / (w**2 / self._d).sum() / self._d[receives].sum()
                left = np.sqrt(1 - balanced_share * covered)
                terms.recipients[rows[receives]] = (left - 1) * w[receives] * noise
                terms.variance[rows[receives]] = w[receives] ** 2 * (variance + (left * noise) ** 2)
        return terms

    def departures(self, level: int) -> np.ndarray:
        """(N,) how far each imputed value is from what the row's observed predictors suggest."""
        departure = self._imputed_e[:, level]
        if self._imputed_features.any():
            with single_threaded_blas():
                departure = departure + self._predictor_noise(level).noise
        found = np.zeros(len(self.size))
        found[self._rows[self._receives]] = departure
        return found * self.size

    def _predictor_noise(self, level: int) -> _PredictorNoise:
        if level not in self._noise_by_level:
            beta = self._beta[:, level]
            x = self._x
            imputed = self._imputed_features
            u = solve_on(
                self._p, imputed, np.tile(beta, (len(imputed), 1)), np.zeros(imputed.shape)
            )
            recipients_x = (x[:, self._receives] - x.mean(axis=1, keepdims=True)).T
            importance = np.abs(u * beta).sum(axis=0)
            share = float(importance @ self._overlap / (importance.sum() or 1.0))
            self._noise_by_level[level] = _PredictorNoise(
                residual=self._p @ np.average(u, 0, self._d[self._receives]) @ x,
                noise=np.einsum("js,js->j", u @ self._p, recipients_x),
                variance=u @ beta,
                balanced_share=min(share, 1 - 1e-9),
            )
        return self._noise_by_level[level]
