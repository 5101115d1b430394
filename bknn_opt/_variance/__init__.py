"""Variance due to imputation, and standard errors that include it."""
