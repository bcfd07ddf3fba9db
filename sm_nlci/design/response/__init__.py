"""The response of a generalised linear model: its link, its family and its rows.

statsmodels' families and links come in, and plain numerical ones go out. These are written anew
because statsmodels clips means at 2e-16, which flattens the deviance just where a search under
separation needs its slope.
"""
