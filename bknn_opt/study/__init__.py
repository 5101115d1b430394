"""Monte Carlo studies: the rounding trade-off on your own data, and comparisons of methods."""

from bknn_opt.study._paper import paper
from bknn_opt.study._rounding import RoundingStudy, rounding
from bknn_opt.study._simulate import Simulation, logistic_response, simulate

__all__ = ["RoundingStudy", "Simulation", "logistic_response", "paper", "rounding", "simulate"]
