"""Running a compiled model's chains in threads, and keeping only what was asked for."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from arviz_stats.base import array_stats

from spatialme_fast.chains.nuts import STATS, Chain
from spatialme_fast.chains.warm_up import start, warm_up
from spatialme_fast.compiler import Compiled
from spatialme_fast.threads import one_blas_thread
from spatialme_lib.chains import Run

T = TypeVar("T")

_USUAL_DRAWS = 4000
_EFFECTIVE = 0.25  # the share of those that should be effective
_MOST_TRANSITIONS = 5  # from one draw to the next
_SHORTEST = 200  # a shorter warm-up has a poor metric until its end, so it says little of mixing


class Chains(NamedTuple):
    """By chain and draw: all stored values at the draws `kept`, and some of them at every draw."""

    kept: np.ndarray
    watched: np.ndarray
    stats: dict[str, np.ndarray]


def run_chains(
    compiled: Compiled,
    run: Run,
    seed: int | None,
    watched: np.ndarray,
    tell: Callable[[int], object] | None,
) -> Chains:
    """Warm up all chains, and then draw. `tell` is given the number of finished draws."""
    chains = [start(compiled, rng) for rng in np.random.default_rng(seed).spawn(run.chains)]
    parameters = compiled.program.parameters
    transitions = 1

    def report() -> None:
        done = np.array([chain.settings.done for chain in chains])
        drawn = (done - run.tune).clip(0) // transitions
        if tell:
            tell(int(done.clip(max=run.tune).sum() + drawn.sum()))

    with one_blas_thread():
        traces = _each([partial(warm_up, each, run, parameters) for each in chains], chains, report)
    if run.tune >= _SHORTEST:
        transitions = _transitions(np.array(traces), run.chains * run.draws)
    found = Chains(
        np.empty((run.chains, len(range(0, run.draws, run.thin)), compiled.calls.n_stored)),
        np.empty((run.chains, run.draws, len(watched))),
        {name: np.empty((run.chains, run.draws), kind) for name, kind in STATS.items()},
    )

    def draw(k: int) -> None:
        for piece in chains[k].pieces(run.draws):
            _, values, stats = chains[k].advance(len(piece) * transitions, "stored")
            values = values[transitions - 1 :: transitions]
            draws = np.array(piece)
            is_kept = draws % run.thin == 0
            found.kept[k, draws[is_kept] // run.thin] = values[is_kept]
            found.watched[k, draws] = values[:, watched]
            for name, each in _joined(stats.reshape(-1, transitions)).items():
                found.stats[name][k, draws] = each

    _each([partial(draw, k) for k in range(run.chains)], chains, report)
    found.stats["transitions"] = np.full((run.chains, run.draws), transitions)
    return found


def _transitions(traces: np.ndarray, draws: int) -> int:
    """How many to make for each of the `draws`, if the parameters mix as in the warm-up."""
    chains, warming, parameters = traces.shape
    if not parameters:
        return 1
    ess = np.nan_to_num(array_stats.ess(traces.transpose(2, 0, 1), method="mean")).min()
    # A longer run needs a smaller share of effective draws, but must still gain from its length.
    wanted = _EFFECTIVE * np.sqrt(min(_USUAL_DRAWS / draws, 1))
    return int(min(np.ceil(wanted * chains * warming / max(ess, 1)), _MOST_TRANSITIONS))


def _joined(stats: np.ndarray) -> dict[str, np.ndarray]:
    """One value for each row of transitions. A divergence in any of them is reported."""
    joined = {name: stats[name][:, -1] for name in STATS}
    joined |= {name: stats[name].max(axis=1) for name in ("diverging", "depth", "halvings")}
    return joined | {"n_steps": stats["n_steps"].sum(axis=1)}


def _each(
    tasks: Sequence[Callable[[], T]], chains: Sequence[Chain], report: Callable[[], None]
) -> list[T]:
    """Run a task for each chain. An error or an interrupt stops them all."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        futures = [pool.submit(task) for task in tasks]
        running = set(futures)
        try:
            while running:
                finished, running = wait(running, 0.2, FIRST_EXCEPTION)
                for each in finished:
                    each.result()
                report()
        except BaseException:
            for chain in chains:
                chain.settings.stopped = True
            raise
    return [each.result() for each in futures]
