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

import numpy as np

from bknn_opt._compute.parallel import single_threaded_blas
from bknn_opt._compute.random import substream
from bknn_opt._engine.records import Run
from bknn_opt._prediction.fits import MOST_ROWS, ridge
from bknn_opt._prediction.gaps import fill_gaps, precision, solve_on, unshared
from bknn_opt._selection.methods import method_of
from bknn_opt._step import predicts

_SAMPLE = 20_000


class WorkingModel:
    """For target number t of a run, with its completed values y (N, levels)."""

    def __init__(self, run: Run, t: int, y: np.ndarray) -> None:
        survey = run.survey
        names = [n for n in run.survey.predictors if n != run.step.target[t]]
        assert survey.features is not None
        self.basis = survey.amounts.basis if survey.amounts else np.ones(len(y))
        y = y / self.basis[:, None]
        matrix = survey.features.matrix(names, survey.asked[:, t])
        rows = matrix.rows
        receives = survey.lacks[matrix.rows, t]
        self._rows = rows
        self._receives = receives
        self._d = (survey.d * self.basis)[rows]
        with single_threaded_blas():
            drawn = matrix.gaps & (unshared(matrix.gaps, receives) > 0.5)[:, None]
            filled = matrix.missing & ~matrix.gaps
            matrix = fill_gaps(
                matrix, receives, np.random.default_rng(substream(survey.seed, "gaps", t))
            )
            known = np.flatnonzero(~receives)[:MOST_ROWS]
            self._x = x = matrix.x - matrix.x[:, known].mean(axis=1, keepdims=True)
            centre = y[rows[known]].mean(axis=0)
            sd = y[rows[known]].std() or 1.0
            fit = ridge(x[:, known], (y[rows[known]] - centre) / sd, matrix.curved)
            self._slopes = fit.slopes * sd
            self._normal = np.linalg.inv(fit.normal)
            self._e = (y[rows] - centre - x.T @ self._slopes) * ~receives[:, None]
            self._fitted = np.arange(len(rows)) <= known[-1]
            self._inverse = precision(x[:, :_SAMPLE] - x[:, :_SAMPLE].mean(axis=1, keepdims=True))
        unknown = np.vstack([drawn | filled, np.zeros(len(rows), np.bool_)])[:, receives]
        self._lacks = unknown[matrix.variable].T.copy()
        overlap = filled[:, receives].sum(axis=1) / np.maximum(filled.sum(axis=1), 1)
        self._overlap = np.append(overlap, 0.0)[matrix.variable] * method_of(run.step).balances
        self._matched = predicts(run.step)
        self._imputed: dict[int, tuple[np.ndarray, np.ndarray, np.ndarray, float]] = {}

    def terms(self, level: int, own: np.ndarray, carried: np.ndarray) -> np.ndarray:
        """For the weights `own` of a domain, and those `carried` after donation: what respondents
        add to d·z, what recipients add, and the recipients' further variance. (3, N)."""
        x = self._x
        receives = self._receives
        rows = self._rows
        w = own[rows] * receives
        out = np.zeros((3, len(own)))
        with single_threaded_blas():
            if self._matched:
                apart = x @ (own - carried)[rows]
                out[0, rows] = self._normal @ apart @ x * self._e[:, level] * self._fitted
            if self._lacks.any() and w.any():
                residual, noise, variance, overlap = self._of_imputed(level)
                g = w.sum() / (~receives).sum() + self._normal @ (x @ w) @ x * self._fitted
                out[0, rows] += g * residual * ~receives
                left = np.sqrt(1 - overlap * w.sum() / self._d[receives].sum())
                out[1, rows[receives]] = (left - 1) * w[receives] * noise
                out[2, rows[receives]] = w[receives] ** 2 * (variance + (left * noise) ** 2)
        return out

    def _of_imputed(self, level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """x_iᵀP ū; each recipient's uᵀP x_j and its variance; the balanced share of that noise."""
        if level not in self._imputed:
            slopes = self._slopes[:, level]
            x = self._x
            lacks = self._lacks
            u = solve_on(
                self._inverse, lacks, np.tile(slopes, (len(lacks), 1)), np.zeros(lacks.shape)
            )
            own = (x[:, self._receives] - x.mean(axis=1, keepdims=True)).T
            residual = self._inverse @ np.average(u, 0, self._d[self._receives]) @ x
            importance = np.abs(u * slopes).sum(axis=0)
            overlap = min(float(importance @ self._overlap / (importance.sum() or 1.0)), 1 - 1e-9)
            noise = np.einsum("js,js->j", u @ self._inverse, own)
            self._imputed[level] = residual, noise, u @ slopes, overlap
        return self._imputed[level]
