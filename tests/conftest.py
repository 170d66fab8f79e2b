import gc

import matplotlib
import numpy as np
import pandas as pd
import pymc  # noqa: F401 - ArviZ writes a file at its first import, over which workers would race
import pytest
from support import lattice

from spatialme_lib.errors import DataUnavailableError
from spatialme_tools.datasets.sources import fetch

matplotlib.use("Agg")  # no test opens a window
gc.set_threshold(20_000)  # at the usual 700, much time goes to searching PyTensor's graphs


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """No test reaches the network; those of downloading serve their own files on loopback."""
    monkeypatch.setenv("SPATIALME_OFFLINE", "1")


@pytest.fixture(scope="session")
def needs():
    """Skip a test whose real data are not on this machine."""

    def check(*files):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("SPATIALME_OFFLINE", "1")
            try:
                for file in files:
                    fetch(file)
            except DataUnavailableError:
                pytest.skip("needs the real data: run `spatialme data`")

    return check


@pytest.fixture
def grid():
    return lattice(3, 4)


@pytest.fixture
def table(grid):
    """Simulated rows for the areas of `grid`."""
    rng, n = np.random.default_rng(0), len(grid)
    return pd.DataFrame(
        {
            "area": grid.ids,
            "count": rng.poisson(12, n),
            "people": rng.integers(80, 200, n),
            "level": rng.normal(5, 2, n),
            "share": rng.uniform(0.2, 0.6, n),
            "share_se": rng.uniform(0.02, 0.08, n),
            "income": rng.uniform(30, 80, n),
            "income_se": rng.uniform(1, 4, n),
        }
    )


@pytest.fixture
def nowhere(monkeypatch, tmp_path):
    """No data folder, and an empty cache."""
    monkeypatch.delenv("SPATIALME_DATA", raising=False)
    monkeypatch.setenv("SPATIALME_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
