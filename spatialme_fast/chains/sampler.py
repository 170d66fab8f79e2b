"""NUTS on a compiled model, in the form that `sample` asks of a sampler."""

import numpy as np
import pymc as pm
import xarray as xr

from spatialme_fast.chains import nuts
from spatialme_fast.chains.progress import progress
from spatialme_fast.chains.running import Chains, run_chains
from spatialme_fast.sampler import FastSampler
from spatialme_lib.chains import Run, watched


class NutsSampler(FastSampler):
    """Our own NUTS runs the chains, or nutpie does if the machine cannot compile ours."""

    def __init__(self, model: pm.Model, store_latent: bool, reshape: bool, backend: str) -> None:
        super().__init__(model, store_latent, reshape, backend)
        self.has_compiler = nuts.is_available()

    def draw(self, run: Run, seed: int | None, quiet: bool) -> dict[str, xr.Dataset]:
        # A thinned fit keeps every draw of the stored values that lie at these places.
        positions = np.zeros(0, int)
        if run.thin > 1:
            places = watched(self._named(np.arange(self.compiled.calls.n_stored)))
            positions = np.unique(np.concatenate(list(places.values()), axis=None))
        found = self._chains(run, seed, positions, quiet)

        lead = ("chain", "draw")
        every = {"chain": np.arange(run.chains), "draw": np.arange(run.draws)}
        stats = xr.Dataset({name: (lead, x) for name, x in found.stats.items()}, every)
        kept = stats.thin(draw=run.thin)
        groups = {
            "posterior": self._named(found.kept, *lead).assign_coords(kept.coords),
            "sample_stats": kept,
        }
        if run.thin == 1:
            return groups
        whole = {
            name: ((*lead, *at.dims), found.watched[..., np.searchsorted(positions, at.to_numpy())])
            for name, at in places.items()
        }
        return groups | {
            "unthinned": xr.Dataset(whole, places.coords).assign_coords(every),
            "unthinned_stats": stats,
        }

    def _chains(self, run: Run, seed: int | None, positions: np.ndarray, quiet: bool) -> Chains:
        compiled = self.compiled
        with progress(run.chains * (run.tune + run.draws), quiet) as tell:
            if self.has_compiler:
                return run_chains(compiled, run, seed, positions, tell)
            from spatialme_fast.chains.with_nutpie import with_nutpie

            return with_nutpie(compiled.for_nutpie, run, seed, positions, tell, bool(self.exact))
