"""What a model says of its errors and nuisance effects, as one linear map of the rows.

Weights, a covariance matrix, serial correlation and absorbed factors come in. A `Whitener` goes
out: after it, least squares applies to the rows as they are.
"""
