"""Regression on a kriged exposure, and the corrections for its error.

`tables` and `projection` read a user's tables. The other modules work on arrays.
"""
