"""Reading R's data files, polygons included."""

import warnings
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import rdata
import shapely


def read_r_table(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """The one data frame in an `.rda` or `.rds` file, with `_` for `.` in column names."""
    with warnings.catch_warnings():
        # R classes without a Python twin come back as their underlying lists, as wanted here.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        if path.suffix == ".rds":
            table = rdata.read_rds(path, default_encoding=encoding, force_default_encoding=True)
        else:
            (table,) = rdata.read_rda(path).values()
    return table.rename(columns=lambda name: str(name).replace(".", "_")).reset_index(drop=True)


def with_polygons(table: pd.DataFrame, crs: str) -> gpd.GeoDataFrame:
    """An `sf` table of multipolygons as a GeoDataFrame."""

    def multipolygon(parts: Any) -> shapely.MultiPolygon:
        return shapely.MultiPolygon([shapely.Polygon(shell, holes) for shell, *holes in parts])

    shapes = [multipolygon(parts) for parts in table["geometry"]]
    return gpd.GeoDataFrame(table.drop(columns="geometry"), geometry=shapes, crs=crs)
