"""Drawing from a model's posterior."""

import time
import warnings
from dataclasses import asdict, replace

import numpy as np
import pymc as pm
import xarray as xr

from spatialme_lib.chains import Run, Sampler
from spatialme_lib.errors import WARNING, ConvergenceWarning, InputError, listing, require_choice
from spatialme_lib.models import ArealModel
from spatialme_lib.results.advice import explaining_a_failed_start
from spatialme_lib.results.convergence import Convergence, convergence
from spatialme_lib.results.fit import (
    assemble,
    check_names,
    constant_data,
    is_approximate,
    unthinned,
)


def sample(
    model: pm.Model,
    seed: int | None = None,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    retries: int = 0,
    thin: int = 1,
    store_latent: bool = True,
    reshape: bool = True,
    backend: str = "auto",
    method: str = "nuts",
    quiet: bool = False,
) -> xr.DataTree:
    """Sample with NUTS, and warn if the chains have not converged.

    Parameters
    ----------
    model
        From `areal_model`, or any PyMC model whose unknowns are continuous.
    seed
        Makes the draws repeatable.
    draws, tune, chains
        Each chain keeps `draws` draws, after `tune` to warm up.
    target_accept
        Nearer to 1 gives smaller steps, which can cure divergences.
    retries
        How often to start again if the chains have not converged: with smaller steps after a
        divergence, and otherwise with twice the draws. Each time is reported, even when quiet.
    thin
        Keep one draw in so many, to save memory on a large map. `summarize` still uses every draw
        of the parameters, and `convergence` those and every draw of up to 500 areas.
    store_latent
        If false, keep the parameters alone and no value per area or row. That saves memory, but
        leaves nothing from which to make fitted values, predictive draws, residuals or LOO.
    reshape
        If false, move in the model's coordinates as written, not those chosen to suit it.
        The posterior is the same.
    backend
        `"c"` or `"numba"` for the accelerator's two compilers, or `"pymc"` for PyMC's own sampler.
        `"auto"` takes the first of these that works.
    method
        `"laplace"` gives independent draws from an approximation, far sooner on a large map. Use
        it to explore, and `"nuts"` for a result that you report. It needs a model from
        `areal_model`, and ignores `tune`, `target_accept` and `retries`.
    quiet
        Print no notes on the data, progress or line about convergence.

    Returns
    -------
    xarray.DataTree
        The fit, in ArviZ's layout. `fit.to_netcdf(path)` stores it.

    Notes
    -----
    A thinned fit's `posterior` holds the kept draws, from which come fitted values, maps and all
    that ArviZ does. Its groups `unthinned` and `unthinned_stats` hold the rest of what `summarize`
    and `convergence` read.

    Examples
    --------
    >>> from spatialme_tools.datasets import simulated
    >>> model = sme.areal_model("score ~ income", simulated.table())
    >>> fit = sme.sample(model, seed=1, quiet=True)
    >>> sme.draws_of(fit, "income").shape
    (4000,)
    """
    run = Run(draws, tune, chains, target_accept, thin)
    _check_run(run, seed)
    _check_model(model)
    sampler, notes = _sampler(model, method, backend, store_latent, reshape)
    if not quiet:
        for note in notes:
            print(note if note.startswith(WARNING) else f"Note: {note}")

    sampler.prepare(run)
    data = constant_data(model)
    for tries_left in range(max(retries, 0), -1, -1):
        start = time.perf_counter()
        fit = xr.DataTree()  # the last try's draws are let go
        with explaining_a_failed_start(model):
            groups = sampler.draw(run, seed, quiet)
        fit = assemble(
            groups | {"constant_data": data},
            notes="\n".join(notes),
            seconds=time.perf_counter() - start,
            backend=sampler.backend,
            method=method,
            **asdict(run),
        )
        groups.clear()
        check = None if is_approximate(fit) else convergence(fit)
        if not check or check.ok or not tries_left:
            break
        run = _next_try(run, check)
    sampler.complete(fit, seed)
    if check:
        report(fit, check, quiet)
    return fit


def _sampler(
    model: pm.Model, method: str, backend: str, store_latent: bool, reshape: bool
) -> tuple[Sampler, list[str]]:
    """The accelerator's sampler, or PyMC's own; and all that the user should know first."""
    require_choice(backend, ("auto", "c", "numba", "pymc"), "backend")
    require_choice(method, ("nuts", "laplace"), "method")
    if method == "laplace" and backend == "pymc":
        raise InputError('PyMC\'s sampler has no method="laplace". Leave out backend or method.')
    notes = list(model.notes) if isinstance(model, ArealModel) else []
    if not (model.observed_RVs or model.potentials):
        notes.append("No variable has observed=, so these are draws from the prior alone.")
    if backend == "pymc":
        return Sampler(model, store_latent), notes
    try:
        from spatialme_fast.chains.sampler import NutsSampler
        from spatialme_fast.laplace.sampler import LaplaceSampler
    except ImportError as error:
        why = f"The accelerator cannot be imported ({error})"
        if method == "laplace":
            raise InputError(f'{why}. Use method="nuts".') from error
        if backend != "auto":
            raise InputError(f'{why}. Use backend="pymc".') from error
        return Sampler(model, store_latent), [*notes, f"{why}, so PyMC's own sampler is used."]
    kind = LaplaceSampler if method == "laplace" else NutsSampler
    sampler = kind(model, store_latent, reshape, backend)
    return sampler, notes + sampler.notes()


def _next_try(run: Run, check: Convergence) -> Run:
    """Smaller steps after a divergence, and otherwise twice the draws."""
    if check.divergences:
        run = replace(run, target_accept=1 - (1 - run.target_accept) / 4)
    else:
        run = replace(run, draws=2 * run.draws, thin=2 * run.thin if run.thin > 1 else 1)
    again = f"draws={run.draws} and target_accept={run.target_accept:.4g}"
    print(f"Not converged: {check}. Again, with {again}.")
    return run


def report(fit: xr.DataTree, check: Convergence, quiet: bool) -> None:
    """Say how sampling went; a failure to converge is a warning even when quiet."""
    sizes = unthinned(fit)["posterior"].sizes
    if not quiet:
        seconds = fit.attrs["seconds"]
        print(f"{sizes['chain']} chains of {sizes['draw']:,} draws in {seconds:.1f} s: {check}")
    if not check.ok:
        warnings.warn(check.complaint, ConvergenceWarning, stacklevel=3)


def _check_run(run: Run, seed: int | None) -> None:
    if run.chains < 2 or run.draws < 20 or run.tune < 20:
        raise InputError("Judging convergence takes at least 2 chains of 20 draws and 20 to tune.")
    if not 0 < run.target_accept < 1 or (seed or 0) < 0:
        raise InputError("target_accept must lie between 0 and 1, and seed cannot be negative.")
    most = run.draws // 10
    if not isinstance(run.thin, int | np.integer) or not 1 <= run.thin <= most:
        raise InputError(f"thin must be a whole number from 1 to {most}, a tenth of draws.")


def _check_model(model: pm.Model) -> None:
    if not model.free_RVs:
        raise InputError("The model has no unknowns to sample.")
    if model.discrete_value_vars:
        discrete = listing(value.name for value in model.discrete_value_vars)
        raise InputError(
            f"NUTS cannot sample the discrete unknowns {discrete}. If those are your data, give "
            "them as observed=; if they are really unknown, use pm.sample."
        )
    check_names(model)
