"""Statistics of the completed data, with standard errors that allow for the imputation."""
