"""Spatial priors, as PyMC distributions that can also be drawn from."""

from spatialme_lib.fields.base import Field, MarkovField
from spatialme_lib.fields.proper import CAR, IID, StudentT

__all__ = ["CAR", "IID", "Field", "MarkovField", "StudentT"]
