"""From a `Design` to a `Profile`: the global minimum and the level sets of the sum of squares."""
