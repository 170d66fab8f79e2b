"""Drawing from a model's posterior."""

import inspect
import sys
import time
import warnings
from typing import Any

import numpy as np
import nutpie
import pyarrow
import pymc as pm
import xarray as xr

from spatialme_lib.errors import ConvergenceWarning, InputError, listing, require_choice
from spatialme_lib.inference.compiler import compile_model
from spatialme_lib.inference.integrated import with_latent
from spatialme_lib.inference.posterior import Convergence, convergence

FORMAT_VERSION = 1

_STATS = ("diverging", "energy", "logp", "n_steps", "step_size", "depth")
_UNWANTED_BYTES = 1.5e9


def sample(
    model: pm.Model,
    seed: int | None = None,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    target_accept: float = 0.9,
    retries: int = 0,
    store_latent: bool = True,
    reshape: bool = True,
    backend: str = "auto",
    quiet: bool = False,
) -> xr.DataTree:
    """Sample with nutpie's NUTS, and warn if the chains have not converged.

    Parameters
    ----------
    retries
        How often to start again if the chains have not converged: with smaller steps after a
        divergence, and otherwise with twice the draws. Each time is reported, even when quiet.
    store_latent
        If false, keep the parameters alone and no value per area or row. That saves memory, but
        leaves nothing from which to make fitted values, residuals, WAIC or LOO.
    reshape
        If false, move in the model's coordinates as written, not those that its builder chose.
        The posterior is the same.
    backend
        `"c"`, `"numba"`, or `"auto"` for C where that is possible.
    quiet
        Print neither the model's notes on the data nor the line about convergence.
    """
    require_choice(backend, ("auto", "c", "numba"), "backend")
    if chains < 2 or draws < 20 or tune < 20:
        raise InputError("Judging convergence takes at least 2 chains of 20 draws and 20 to tune.")
    if not 0 < target_accept < 1 or (seed or 0) < 0:
        raise InputError("target_accept must lie between 0 and 1, and seed cannot be negative.")
    if model.discrete_value_vars:
        discrete = listing(value.name for value in model.discrete_value_vars)
        raise InputError(f"NUTS cannot sample the discrete unknowns {discrete}: use pm.sample.")
    names = _names_to_store(model, store_latent)
    notes = getattr(model, "notes", [])
    if notes and not quiet:
        print(*(f"Note: {note}" for note in notes), sep="\n")
    compiled, backend = compile_model(model, names, reshape, backend)
    for left in range(max(retries, 0), -1, -1):
        settings = {"draws": draws, "tune": tune, "chains": chains, "target_accept": target_accept}
        groups, seconds = _run(compiled, model, names, seed, quiet, **settings)
        fit = assemble(groups, seconds=seconds, backend=backend, notes="\n".join(notes), **settings)
        check = convergence(fit)
        if check.ok or not left:
            break
        if check.divergences:
            target_accept = 1 - (1 - target_accept) / 4
        else:
            draws *= 2
        print(f"Not converged: {check}. Again, with {draws=} and {target_accept=:.4g}.")
    if store_latent and getattr(model, "integrated", None):
        fit["posterior"] = with_latent(model, fit["posterior"].to_dataset(), seed)  # type: ignore[arg-type]
    report(fit, check, quiet)
    return fit


def _run(
    compiled: Any, model: pm.Model, names: list[str], seed: int | None, quiet: bool, **settings: Any
) -> tuple[dict[str, xr.Dataset], float]:
    start, bar = time.perf_counter(), not quiet and sys.stderr.isatty()
    settings |= _correlated_steps() if getattr(model, "integrated", None) else {}
    columns = [*(f"out_{k}" for k in range(len(names))), *_STATS]
    batches = [
        _chains(compiled, columns, progress_bar=bar, **settings | batch)
        for batch in _batches(compiled.n_dim, seed, **settings)
    ]
    joined = [np.concatenate(x) if len(x) > 1 else x[0] for x in zip(*batches, strict=True)]
    coords = {"chain": np.arange(settings["chains"]), "draw": np.arange(settings["draws"])}
    stored = dict(zip(names, joined, strict=False))
    found = {name: (tuple(coords), x) for name, x in zip(_STATS, joined[len(names) :], strict=True)}
    seconds = time.perf_counter() - start
    groups = {
        "posterior": _posterior(model, stored).assign_coords(coords),
        "sample_stats": xr.Dataset(found, coords),
        "constant_data": getattr(model, "constants", xr.Dataset()).copy(),
    }
    return groups, seconds


def _batches(
    size: int, seed: int | None, chains: int, tune: int, draws: int, **_: Any
) -> list[dict[str, Any]]:
    """All chains at once, or two at a time where that saves much memory.

    The last nutpie for Python 3.11 keeps every position and gradient, asked for or not.
    """
    if sys.version_info >= (3, 12) or 16 * size * chains * (tune + draws) < _UNWANTED_BYTES:
        return [{"seed": seed}]
    seeds = np.random.SeedSequence(seed).generate_state(chains)
    return [{"seed": int(seeds[k]), "chains": min(2, chains - k)} for k in range(0, chains, 2)]


def _chains(compiled: Any, columns: list[str], **settings: Any) -> list[np.ndarray]:
    # nutpie's own conversion fills arrays as large as the latent draws for statistics not kept.
    draws, stats = nutpie.sample(compiled, return_raw_trace=True, **settings).get_arrow_trace()
    if any(chain.num_rows < settings["tune"] + settings["draws"] for chain in draws):
        raise KeyboardInterrupt  # nutpie swallows it and returns the draws so far
    return [_column(stats if name in _STATS else draws, name, settings["tune"]) for name in columns]


def _column(chains: list[Any], name: str, tune: int) -> np.ndarray:
    """One variable after the warm-up, from nutpie's Arrow table of each chain."""
    sizes = chains[0].column(name).field.metadata.get(b"shape", b"")
    shape = [int(size) for size in sizes.split(b",") if size]
    columns = (pyarrow.array(chain.column(name))[tune:] for chain in chains)
    flat = (each.flatten() if hasattr(each, "flatten") else each for each in columns)
    return np.stack([each.to_numpy(zero_copy_only=False).reshape(-1, *shape) for each in flat])


def _correlated_steps() -> dict[str, Any]:
    """Have nutpie learn the posterior's correlations, which pays when there are few parameters."""
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        return {"adaptation": "low_rank"}
    return {"low_rank_modified_mass_matrix": True}


def assemble(groups: dict[str, xr.Dataset], **attributes: Any) -> xr.DataTree:
    """A fit: a tree in ArviZ's layout, marked with the version of this library's additions."""
    fit = xr.DataTree.from_dict(groups)
    fit.attrs.update(attributes, spatialme_format=FORMAT_VERSION)
    return fit


def report(fit: xr.DataTree, check: Convergence, quiet: bool) -> None:
    """Say how sampling went; a failure to converge is a warning even when quiet."""
    sizes = fit["posterior"].sizes
    if not quiet:
        seconds = fit.attrs["seconds"]
        print(f"{sizes['chain']} chains of {sizes['draw']:,} draws in {seconds:.1f} s: {check}")
    if not check.ok:
        warnings.warn(check.complaint, ConvergenceWarning, stacklevel=3)


def _names_to_store(model: pm.Model, store_latent: bool) -> list[str]:
    def is_parameter(variable: Any) -> bool:
        return variable.ndim == 0 or model.named_vars_to_dims.get(variable.name) == ("term",)

    return [
        variable.name
        for variable in (*model.free_RVs, *model.deterministics)
        if not variable.name.startswith("_") and (store_latent or is_parameter(variable))
    ]


def _posterior(model: pm.Model, stored: dict[str, np.ndarray]) -> xr.Dataset:
    variables = {}
    for name, values in stored.items():
        own = model.named_vars_to_dims.get(name) or [None] * (values.ndim - 2)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(own)]
        variables[name] = (("chain", "draw", *dims), values)
    posterior = xr.Dataset(variables)
    labels = {dim: model.coords.get(str(dim)) for dim in posterior.dims}
    return posterior.assign_coords({d: np.array(v) for d, v in labels.items() if v is not None})
