"""Running a model's chains with nutpie, on a machine that has no C compiler."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import nutpie
import pyarrow
from nutpie import _lib
from nutpie.compile_pymc import CompiledPyMCModel
from nutpie.sample import CompiledModel

from spatialme_fast.chains.running import Chains
from spatialme_lib.chains import Run

_STATS = ("diverging", "energy", "logp", "n_steps", "step_size", "depth")
_UNWANTED_BYTES = 2.5e9  # if nutpie will hold more than this that is not kept, the user is told


@dataclass
class _Watched:
    """A nutpie model that reports its finished draws. nutpie 0.16.8 has no argument for that."""

    model: CompiledModel
    tell: Callable[[int], object]

    def __getattr__(self, name: str) -> object:
        return getattr(self.model, name)

    def _make_sampler(self, settings: object, start: object, cores: int, *rest: object) -> object:
        template = "{{ total_finished_draws }}"
        own = _lib.ProgressType.template_callback(
            200, template, cores, lambda text: self.tell(int(text))
        )
        return self.model._make_sampler(settings, start, cores, own, *rest[1:])


def with_nutpie(
    model: CompiledPyMCModel,
    run: Run,
    seed: int | None,
    watched: np.ndarray,
    tell: Callable[[int], object] | None,
    correlated: bool,
) -> Chains:
    """Run all chains. If `correlated`, learn the correlations, which pays with few parameters."""
    if (wasted := _wasted_bytes(model, run)) > _UNWANTED_BYTES:
        print(f"Note: With no C compiler, the chains take {wasted / 1e9:.1f} GB more memory.")
    options = {name: value for name, value in vars(run).items() if name != "thin"}
    if correlated and _takes("adaptation"):
        options["adaptation"] = "low_rank"
    elif correlated:
        options["low_rank_modified_mass_matrix"] = True
    # nutpie's own conversion fills huge arrays for statistics that are not kept.
    draws, stats = nutpie.sample(
        _Watched(model, tell) if tell else model,
        seed=seed,
        progress_bar=False,
        return_raw_trace=True,
        **options,
    ).get_arrow_trace()
    if any(chain.num_rows < run.tune + run.draws for chain in draws):
        raise KeyboardInterrupt  # nutpie swallows it and returns the draws so far
    out = _column(draws, "out", run.tune)
    return Chains(
        np.ascontiguousarray(out[:, :: run.thin]),
        out[..., watched],
        {name: _column(stats, name, run.tune) for name in _STATS},
    )


def _wasted_bytes(model: CompiledPyMCModel, run: Run) -> float:
    """What nutpie would hold and we do not want.

    That is the warm-up and the draws that thinning drops. A nutpie with no argument for it also
    keeps every position and gradient.
    """
    steps = run.tune + run.draws
    positions = 0 if _takes("store_unconstrained") else 2 * model.n_dim
    return 8 * run.chains * (positions * steps + model.n_expanded * (steps - run.draws / run.thin))


def _column(chains: list[pyarrow.RecordBatch], name: str, tune: int) -> np.ndarray:
    """One variable after the warm-up, from nutpie's Arrow table of each chain."""
    sizes = chains[0].column(name).field.metadata.get(b"shape", b"")
    shape = [int(size) for size in sizes.split(b",") if size]
    columns = (pyarrow.array(chain.column(name))[tune:] for chain in chains)
    flat = (each.flatten() if hasattr(each, "flatten") else each for each in columns)
    return np.stack([each.to_numpy(zero_copy_only=False).reshape(-1, *shape) for each in flat])


def _takes(argument: str) -> bool:
    return argument in inspect.signature(nutpie.sample).parameters
