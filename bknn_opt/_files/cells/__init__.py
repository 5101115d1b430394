"""Stored columns, and the rules by which their cells become values."""
