"""What a fit says will happen: `marginal` effects of its variables, and a `forecast` of its
series.
"""
