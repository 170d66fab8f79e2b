"""A PyMC model that remembers how it was built."""

from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from spatialme_lib.fields import Field
from spatialme_lib.models.coordinates import Coordinates
from spatialme_lib.models.design import Design
from spatialme_lib.models.priors import Priors


class _Compiled(dict[Any, Any]):
    """What the sampler keeps for a model. It belongs to one process, so a copy starts empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()


class ArealModel(pm.Model):
    """A `pm.Model` like any other, plus its priors, its notes on the data and its design."""

    def __init__(self, priors: Priors, notes: list[str], design: Design | None = None) -> None:
        super().__init__(model=None)
        self.chosen = priors
        self.notes = notes
        self.design = design
        self.field: Field | None = None
        self.coordinates = Coordinates()
        self.constants = xr.Dataset()
        self.integrated: Any = None  # an Integrated, if the latent values are integrated out
        self.compiled = _Compiled()

    @property
    def priors(self) -> pd.DataFrame:
        """Every parameter's prior, and whether it was given or is the default."""
        given = self.chosen.given
        slopes = self.coords.get("term", ()) if "beta" in given else ()
        rows = [
            (name, repr(prior), "given" if name in given or name in slopes else "default")
            for name, prior in self.chosen.used.items()
        ]
        return pd.DataFrame(rows, columns=["parameter", "prior", "source"]).set_index("parameter")
