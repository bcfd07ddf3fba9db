"""The profile of any loss that is convex in beta, written against its `InnerFit` alone.

`profile` answers the seam's questions. It reads from a `Search`, which has none, `one` or `several`
thetas to search over, and which runs the goals of `optimize.convex`.
"""
