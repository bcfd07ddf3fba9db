"""Exact methods for hinges and steps.

One break is scanned over its whole range (`exact_scan`), by closed forms on each segment
(`segment_fits`) whose coefficients are running sums (`sums`). Two hinges are solved over all pairs
of segments (`pairs`). Any number of steps at which every coefficient switches are solved by
`partition`, with `dynamic_program`. Other breaks start from a dynamic program (`hinge_seeds`, or
`partition` for steps), and are then moved exactly, one or two at a time (`moves`).
"""
