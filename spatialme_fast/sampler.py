"""What the accelerator's samplers share: compiling the model, and labelling its draws."""

from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr

from spatialme_fast.compiler import Compiled, compile_model
from spatialme_fast.integration import rules
from spatialme_fast.integration.gaussian import Integrated
from spatialme_fast.program import split
from spatialme_lib.chains import Run, Sampler, names_to_store
from spatialme_lib.models import ArealModel
from spatialme_lib.results.fit import labelled

_LARGE_BYTES = 4e9  # draws that take more get a note


class FastSampler(Sampler):
    """A compiled model, in coordinates that suit it. A subclass makes the draws."""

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
        size = 8 * self.compiled.calls.n_stored * run.chains * run.draws / run.thin
        if size > _LARGE_BYTES:
            enough = int(np.ceil(4 * run.thin * size / _LARGE_BYTES))
            print(f"Note: the draws will take {size / 1e9:.1f} GB. With thin={enough}, about 1 GB.")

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

    def _named(self, values: np.ndarray, *lead: str) -> xr.Dataset:
        arrays = zip(self.names, split(values, self.compiled.shapes), strict=True)
        return labelled(self.model, dict(arrays), *lead)
