"""What the simulated stand-ins are made of: county outlines and smooth random surfaces."""

import geopandas as gpd
import numpy as np

from spatialme_lib.resources import ROOT

_WAVES = 200


def counties(state: str) -> gpd.GeoDataFrame:
    """The Census Bureau's counties of `"georgia"` or `"michigan"`, with `GEOID` and `name`."""
    return gpd.read_file(ROOT / "data" / "boundaries" / f"{state}.geojson")


def surface(shapes: gpd.GeoDataFrame, reach: float, rng: np.random.Generator) -> np.ndarray:
    """A standardised random value per shape, alike within about `reach` of the map's width."""
    points = shapes.geometry.representative_point().get_coordinates().to_numpy()
    points = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    frequencies = rng.standard_normal((2, _WAVES)) / reach
    values = np.cos(points @ frequencies + rng.uniform(0, 2 * np.pi, _WAVES)).sum(axis=1)
    return (values - values.mean()) / values.std()
