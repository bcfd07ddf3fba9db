"""From a `Profile` to confidence sets, tests, regions and bands. One module a method."""
