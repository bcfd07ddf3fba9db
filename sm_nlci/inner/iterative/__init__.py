"""The surface of every likelihood that has no closed form.

A `likelihood` says what a predictor costs. `newton` minimises that over the coefficients, freely or
under constraints, and `simplex` does so for the check loss. `surface` offers it to the searches.
"""
