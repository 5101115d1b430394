"""Plots of a diagnosis or an imputation, and one self-contained HTML page with them."""

from bknn_opt.report._page import figures, html, write

__all__ = ["figures", "html", "write"]
