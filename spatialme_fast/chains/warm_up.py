"""The warm-up, in which a chain finds the posterior, its metric and its step size."""

from collections.abc import Iterator

import numpy as np
from pymc.exceptions import SamplingError

from spatialme_fast.chains.metric import Metric, learnt, scales
from spatialme_fast.chains.nuts import MAX_DEPTH, Chain
from spatialme_fast.compiler import Compiled
from spatialme_lib.chains import Run

_STARTS = 100
_FOR_METRIC = 0.85  # of the warm-up; the rest is for the step size alone
_EARLY = 40  # a shorter window comes before the scales are known, when long paths would be wasted
_EARLY_DEPTH = 4
_HELD = 10_000_000  # numbers; of a large model, only a window's last draws give the metric
_MAX_HALVINGS = 6


def start(compiled: Compiled, rng: np.random.Generator) -> Chain:
    """A chain at a random point, with rough scales from the gradient there."""
    for seed in rng.integers(2**31, size=_STARTS):
        point = compiled.program.initial(seed)
        density, gradient = compiled.calls.logp(point)
        if np.isfinite(density):
            scale = abs(gradient).clip(1, 1e20) ** -0.5
            chain = Chain(compiled.calls, Metric.diagonal(point, scale), rng)
            chain.settings.climb = abs(density)
            return chain
    raise SamplingError(f"The model has no density at any of {_STARTS} starting points.")


def warm_up(chain: Chain, run: Run, parameters: np.ndarray) -> np.ndarray:
    """Adapt a chain, and return the `parameters` in the later half of its warm-up."""
    settings = chain.settings
    scale = chain.metric.scale
    settings.step = usual_step = len(scale) ** -0.25
    windows = list(_windows(int(_FOR_METRIC * run.tune)))
    trace = []
    for k, window in enumerate(windows, start=1):
        is_last = k == len(windows)
        is_early = window < _EARLY and not is_last
        settings.max_depth = _EARLY_DEPTH if is_early else MAX_DEPTH
        settings.target = run.target_accept if is_last else min(run.target_accept, 0.8)
        settings.gain = (0.4 if is_early else 0.1) / np.sqrt(1 - settings.target)
        held = min(window, max(_HELD // len(scale), _EARLY))
        for piece in chain.pieces(window - held):
            trace.append(chain.advance(len(piece)).points[:, parameters])
        points, gradients, stats = chain.advance(held, "gradients")
        trace.append(points[:, parameters])

        scale = scales(points, gradients, scale)
        moves = np.count_nonzero(np.diff(stats["logp"]))
        if len(parameters) and moves >= max(30, 2 * len(parameters)):
            chain.use(learnt(chain.calls.logp, points, gradients, parameters, scale))
        else:
            chain.use(Metric.diagonal(points[-1].copy(), scale))
        if is_early:
            settings.step = max(settings.step, usual_step)

    steps: list[float] = []
    for piece in chain.pieces(run.tune - sum(windows)):
        points, _, stats = chain.advance(len(piece))
        trace.append(points[:, parameters])
        steps.extend(stats["step_size"])
    settings.step = np.exp(np.log(steps[len(steps) // 3 :]).mean())
    settings.gain = settings.climb = 0
    settings.max_halvings = _MAX_HALVINGS
    return np.concatenate(trace)[run.tune // 2 :]


def _windows(total: int) -> Iterator[int]:
    """Each is half as long again as the one before, and the last takes all that is left."""
    size = 10.0
    while total >= 2.5 * size:
        yield int(size)
        total -= int(size)
        size *= 1.5
    yield total
