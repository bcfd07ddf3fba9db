"""Profile sets with several thetas, read from one explored region ``{theta : R(theta) <= level}``.

`explore` fills the region with points, by the `moves` of a `population`, and keeps a `sample` of
them. One inner fit at a point gives an interval for every affine estimand at once, so a set is the
union of its intervals over the points. `ends` polishes the outermost by the local search of
`optimize.local`, `pieces` finds the gaps, and `constrained` the best fit under a hypothesis.
`profile` offers all this as a `Profile`.
"""
