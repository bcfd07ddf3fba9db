"""Arrays, linear algebra, roots, maxima and outlines, for many small problems at once.

Each of the independent problems in a batch is a task. A solver calls back with the points to
evaluate and the indices of the tasks that they belong to, and drops tasks as they finish.
Nothing here knows of statistics, or imports the rest of the package.
"""
