"""From the text of a formula to expression trees, and their values on rows of data.

Text and a `Table` come in, and a `Specification` with one tree for each column goes out. patsy runs
here, once for each model. It imports `data` and `numerics`.
"""
