"""The surface: the best coefficients at given values of theta, under some likelihood.

A `Design` and a batch of thetas come in, and `LinearFits` go out. The functions of the parameters
that a fit can be constrained by are here too. It imports `design` and what lies below that.
"""
