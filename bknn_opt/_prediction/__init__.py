"""A target predicted from other columns, for predictive distance. Arrays only."""
