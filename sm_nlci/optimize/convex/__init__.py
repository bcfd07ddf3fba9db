"""Searches over theta under any loss that is convex in beta. Every theta costs an inner fit.

`goals` says what is sought: the best fit, the best fit under a hypothesis, or the end of a set.
Each goal gives a score at given thetas, and a step for `descent`. `line` searches the whole range
of one theta, and `several` the surroundings of some starts. `optimize.any_loss` finds the estimates
with them, and `profile.convex` the sets.
"""
