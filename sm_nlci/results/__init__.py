"""What users hold: the results of a fit, the objects that their calls return, and saving.

Each call hands its arguments to `inference`, and the answer to `display`. It imports both.
"""

from .semilinear import SemilinearResults, SemilinearResultsWrapper

__all__ = ["SemilinearResults", "SemilinearResultsWrapper"]
