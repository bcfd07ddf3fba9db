"""Trial values of theta for the searches. A design comes in, and points at its own scales go
out.
"""
