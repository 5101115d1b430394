"""The first stage of the method (Section 4.3): the donor probabilities ψ.

ψ must stay on the neighbour lists (equation 12), sum to 1 for each recipient (13), be non-negative
(14) and balance (15). Of all such ψ we take the nearest to ψ⁰ in Kullback-Leibler divergence, "the
KL projection". Each of `newton`, `raking` and `convex` has a function `solve`, which takes a
`Model` and returns a `Solution`.
"""
