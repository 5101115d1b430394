"""Changes of options that make every class work. None is offered untried."""

from bknn_opt._remedies.search import find_remedies

__all__ = ["find_remedies"]
