"""What a formula's text does not say, found by running its code on trial values.

In: code, or trees, and a table. Out: plain facts, kept in the evaluator's `memory` so that a saved
model has them without its data.
"""
