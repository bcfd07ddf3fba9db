"""Arrays, linear algebra, roots and outlines, for many small problems at once.

Nothing here knows of statistics, or imports the rest of the package.
"""
