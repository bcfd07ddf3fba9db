"""The algebra of breaks: one form for a broken curve, however it was written.

Trees come in, and trees in hinges and steps go out. It imports the rest of `formula`'s trees only.
"""
