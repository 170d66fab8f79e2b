"""Regression on a kriged exposure, and the corrections for its error.

`tables` is the way in. The other modules work on arrays, and none of them loads PyMC.
"""
