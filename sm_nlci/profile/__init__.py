"""The seam between the solvers and the methods of inference.

A `Design` comes in, and a `Profile` goes out: it gives the set of any estimand at any level, and
the best fit under any hypothesis. A `Cutoff` gives the level. It imports `optimize` and what lies
below that, and knows nothing of pandas, patsy or statsmodels.
"""
