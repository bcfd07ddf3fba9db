"""The fitted mean along a variable: intervals, bands, inverse prediction and segments."""
