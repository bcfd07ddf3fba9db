"""Exact methods for hinges and steps: running sums, pairs of segments, and dynamic programs."""
