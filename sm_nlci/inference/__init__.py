"""Sets, tests, regions and bands, as numbers.

A `FittedModel` and a user's request come in; the request is checked here, once. It imports
`profile` and what lies below that. Wording for summaries is in `display`.
"""
