"""Tables, notes and plots: all wording for readers.

Numbers from `inference` come in, and text and figures go out. Nothing here fits or searches.
"""
