"""Choosing between a real data set and its simulated stand-in."""

from collections.abc import Callable
from dataclasses import dataclass

import geopandas as gpd
import pandas as pd

from spatialme_lib.errors import DataUnavailableError, require_choice

Parts = tuple[pd.DataFrame, gpd.GeoDataFrame | None]


@dataclass(frozen=True)
class Dataset:
    """A table, its boundaries, and whether it is `"real"` or `"simulated"`."""

    table: pd.DataFrame
    boundaries: gpd.GeoDataFrame | None
    kind: str
    description: str


def load(
    data_source: str, real: Callable[[], Parts], simulated: Callable[[], Parts], credit: str
) -> Dataset:
    """The real data, the stand-in, or with `"auto"` the first of these that can be had."""
    require_choice(data_source, ("auto", "real", "simulated"), "data_source")
    why = "as requested"
    if data_source != "simulated":
        try:
            return Dataset(*real(), "real", credit)
        except DataUnavailableError:
            if data_source == "real":
                raise
            why = "because the real files could not be had (`spatialme data` says why)"
    return Dataset(*simulated(), "simulated", f"A stand-in is used {why}.")
