"""Profile sets with several thetas, read from one explored region ``{theta : R(theta) <= level}``.

`explore` fills the region with points, and keeps them. One linear fit at a point gives an
interval for every target at once, so a set is the union of its intervals over the points.
`ends` polishes the outermost of them by the local search of `local`, and `pieces` finds the gaps.
"""
