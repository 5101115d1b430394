"""Guesses relations between columns from their observed cells, and writes them as rules."""

from bknn_opt._guessing.relations import guess_relations

__all__ = ["guess_relations"]
