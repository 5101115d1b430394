"""The prediction's functions, without the fits that they also return."""

import numpy as np

from bknn_opt._prediction import class_slopes, fits, missing


def cross_fitted(*arguments, **options):
    return fits.cross_fit(*arguments, **options)[0]


def class_departures(x, residuals, responds, classes):
    fit = class_slopes.class_slopes(x, residuals, responds, classes)
    return fit.departures if fit else np.zeros(residuals.shape)


def fill_missing(matrix, receives, rng):
    return missing.fill_missing(matrix, receives, rng)[0]
