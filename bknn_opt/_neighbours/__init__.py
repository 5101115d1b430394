"""The k nearest admissible donors of each recipient."""

from bknn_opt._neighbours.metric import Metric, distances, inverse_sd, robust_scale, spatial_order
from bknn_opt._neighbours.search import Neighbours, nearest_donors
from bknn_opt._neighbours.ties import tied

__all__ = [
    "Metric",
    "Neighbours",
    "distances",
    "inverse_sd",
    "nearest_donors",
    "robust_scale",
    "spatial_order",
    "tied",
]
