"""Statistics of the completed data, with standard errors that allow for the imputation.

A standard error has three parts, and none of them knows the others' cases.

- A statistic (`statistics`) gives a vector of estimates and a matrix of influence values.
- The allowance for imputation (`influence`, `donations`) is in the totals that it is built from.
- A design (`design`, `replicates`) turns the matrix into a covariance.

Only `variables` reads the runs that imputed the data. The other modules see arrays.
"""
