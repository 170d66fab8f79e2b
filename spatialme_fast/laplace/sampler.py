"""The Laplace approximation, in the form that `sample` asks of a sampler."""

import warnings

import numpy as np
import pymc as pm
import xarray as xr

from spatialme_fast.laplace.doubts import doubts
from spatialme_fast.laplace.mode import find_mode
from spatialme_fast.laplace.spread import Approximation
from spatialme_fast.reparameterisation.regression import is_vetted
from spatialme_fast.sampler import FastSampler
from spatialme_fast.threads import one_blas_thread
from spatialme_lib.chains import Run
from spatialme_lib.errors import WARNING, ApproximationWarning, InputError
from spatialme_lib.models import ArealModel

_BATCH = 100  # draws
_APPROXIMATE = (
    f"{WARNING}This fit is a Laplace approximation. The intercept, the variances and the "
    "dependence can be wrong by more than a quarter of an sd, and intervals tend to be too narrow. "
    'Use method="nuts" for a result that you report.'
)
_UNSETTLED = 'The Laplace approximation did not settle on a mode. Use method="nuts".'


class LaplaceSampler(FastSampler):
    """Independent draws from the approximation. They are laid out as chains, for ArviZ."""

    def __init__(self, model: pm.Model, store_latent: bool, reshape: bool, backend: str) -> None:
        if not reshape:
            raise InputError('method="laplace" needs the chosen coordinates: leave out reshape.')
        if not (isinstance(model, ArealModel) and is_vetted(model)):
            raise InputError(
                'method="laplace" has been tested only on models from areal_model, with the '
                'library\'s own error models and nothing added. Use method="nuts".'
            )
        super().__init__(model, store_latent, reshape, backend)
        self.built = model

    def notes(self) -> list[str]:
        return [*super().notes(), _APPROXIMATE]

    def draw(self, run: Run, seed: int | None, quiet: bool) -> dict[str, xr.Dataset]:
        rng = np.random.default_rng(seed)
        calls = self.compiled.calls
        program = self.compiled.program
        kept = np.arange(0, run.draws, run.thin)
        stored = np.empty((run.chains * len(kept), calls.n_stored))
        with one_blas_thread():
            start = np.broadcast_to(program.start, program.size)
            mode = find_mode(calls.logp, start, program.is_latent, rng)
            approximation = Approximation.about(mode, rng)
            for batch in np.array_split(stored, -(-len(stored) // _BATCH)):
                batch[:] = [calls.stored(point) for point in approximation.draw(len(batch), rng)]
        for doubt in doubts(self.built) + ([] if mode.settled else [_UNSETTLED]):
            warnings.warn(doubt, ApproximationWarning, stacklevel=3)
        posterior = self._named(stored.reshape(run.chains, len(kept), -1), "chain", "draw")
        return {"posterior": posterior.assign_coords(chain=np.arange(run.chains), draw=kept)}
