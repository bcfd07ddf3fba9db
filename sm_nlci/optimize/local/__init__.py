"""The local search from many starts at once, which serves both the fit and the region.

An `Objective` and starting `Points` come in, and the best point for each task goes out.
"""
