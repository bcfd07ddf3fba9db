"""The numerical model: X(theta), its derivatives, the range of theta, and whitening.

The constructors' arguments come in, and a `Design` in working coordinates goes out. It imports
`formula`, `data` and `numerics`.
"""
