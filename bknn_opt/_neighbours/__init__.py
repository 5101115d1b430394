"""The k nearest admissible donors of each recipient."""

from bknn_opt._neighbours.metric import Metric, distances, inverse_sd, spatial_order, tame_scale
from bknn_opt._neighbours.search import Neighbours
from bknn_opt._neighbours.ties import tied

__all__ = ["Metric", "Neighbours", "distances", "inverse_sd", "spatial_order", "tame_scale", "tied"]
