"""The accelerator's sampler: compile the model, run its chains, and label their draws."""

from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from spatialme_fast.chains import nuts
from spatialme_fast.chains.progress import progress
from spatialme_fast.chains.running import Chains, run_chains
from spatialme_fast.compiler import Compiled, compile_model
from spatialme_fast.integration import rules
from spatialme_fast.integration.gaussian import Integrated
from spatialme_fast.program import split
from spatialme_lib.chains import Run, Sampler, names_to_store, watched
from spatialme_lib.models import ArealModel
from spatialme_lib.results.fit import labelled

_LARGE_BYTES = 4e9  # draws that take more get a note


class FastSampler(Sampler):
    """NUTS on a compiled model, in coordinates that suit it."""

    def __init__(self, model: pm.Model, store_latent: bool, reshape: bool, backend: str) -> None:
        self.model = model
        self.store_latent = store_latent
        self.reshape = reshape
        self.backend = backend
        self.exact = Integrated.of(model)
        self.names = names_to_store(model, store_latent, self.exact.replaced if self.exact else ())

    @cached_property
    def compiled(self) -> Compiled:
        compiled = compile_model(self.model, self.names, self.reshape, self.backend)
        self.backend = compiled.backend
        return compiled

    def notes(self) -> list[str]:
        return rules.notes(self.model) if isinstance(self.model, ArealModel) else []

    def prepare(self, run: Run) -> None:
        self.has_compiler = nuts.is_available()
        size = 8 * self.compiled.calls.n_stored * run.chains * run.draws / run.thin
        if size > _LARGE_BYTES:
            enough = int(np.ceil(4 * run.thin * size / _LARGE_BYTES))
            print(f"Note: the draws will take {size / 1e9:.1f} GB. With thin={enough}, about 1 GB.")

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

    def complete(self, fit: xr.DataTree, seed: int | None) -> None:
        """Draw the latent values that were integrated out, given each draw of the parameters."""
        if not (self.store_latent and self.exact):
            return
        posterior = fit["posterior"].to_dataset()
        chains = posterior.sizes["chain"]
        stored = {name: posterior[name].to_numpy() for name in self.names}
        joined = {name: x.reshape(-1, *x.shape[2:]) for name, x in stored.items()}
        latent = self.exact.latent(joined, np.random.default_rng(seed))
        stored |= {name: x.reshape(chains, len(x) // chains, -1) for name, x in latent.items()}
        coords = {dim: posterior[dim] for dim in ("chain", "draw")}
        fit["posterior"] = xr.DataTree(labelled(self.model, stored, *coords).assign_coords(coords))

    def _chains(self, run: Run, seed: int | None, positions: np.ndarray, quiet: bool) -> Chains:
        compiled = self.compiled
        with progress(run.chains * (run.tune + run.draws), quiet) as tell:
            if self.has_compiler:
                return run_chains(compiled, run, seed, positions, tell)
            from spatialme_fast.chains.with_nutpie import with_nutpie

            return with_nutpie(compiled.for_nutpie, run, seed, positions, tell, bool(self.exact))

    def _named(self, values: np.ndarray, *lead: str) -> xr.Dataset:
        arrays = zip(self.names, split(values, self.compiled.shapes), strict=True)
        return labelled(self.model, dict(arrays), *lead)
