"""One model for each of many groups.

`call` has `fit_by`, and `table` what it returns. `jobs` fits a batch of groups: `stacked` all at
once if they are smooth curves by least squares, and otherwise each by the engine. `status` puts a
fit into words.
"""
