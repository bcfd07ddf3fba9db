"""From users' tables to clean columns, and from numbers back to dates and text.

Frames of any library come in, and a `Table` of plain arrays goes out. It imports `numerics`.
"""
