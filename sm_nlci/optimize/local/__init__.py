"""The local search from many starts at once, which serves both the fit and the region.

An `Objective` and starting `Points` come in, and the best point for each task goes out.
`points` and `running_sums` make the inner fits, `objectives` scores them, `steps` and `trials`
propose where to go next, `hopping` proposes restarts, and `search` runs the iterations.
"""
