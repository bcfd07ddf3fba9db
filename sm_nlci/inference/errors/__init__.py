"""Inference under an error model whose own parameters are estimated.

In: a `FittedModel`. Out: the errors' estimates and their sets, the variance of new observations,
each unit's effects, and cutoffs that allow for all that having been estimated.
"""
