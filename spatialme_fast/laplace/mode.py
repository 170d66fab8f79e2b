"""The mode of the parameters, with the latent values integrated out by Laplace's method.

The joint mode would be biased, since it ignores how much room the latent values have. So the
log-density is averaged over a few moves of the latent values, which have the spread that its
curvature implies. That average has the gradient of Laplace's approximation, and it also corrects
the latent values' means for the skew of small counts. The moves and the mode are updated in turn
until they agree. This needs only gradients, and never a matrix of the latent values.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from spatialme_fast.compiler.calls import Density
from spatialme_fast.curvature import Product, curvature

# These and their opposites are Gauss and Hermite's rule, which has five moments of the normal.
_NODES = (3**0.5, 0.0, 0.0)
_RULES = 3  # each coordinate has so many, shuffled
_ROUNDS = 50
_SETTLED = 0.005  # the rise in the log-density when the mode moves by a tenth of an sd
_LANCZOS = 60  # the most steps; 5 to 20 are usual
_STEADY = 0.005  # the relative change at which those steps stop
_FLATTEST = 0.01  # the least curvature of a latent value; near 1 is usual
_STEP = 1e-4  # of a finite difference
_WALL = 1e10  # the loss where the density is zero, since the line search needs a number


@dataclass(frozen=True)
class Averaged:
    """A log-density and its gradient, averaged over some `moves` and their opposites."""

    density: Density
    moves: np.ndarray

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        found = [self.density(point + sign * move) for move in self.moves for sign in (1, -1)]
        values, gradients = zip(*found, strict=True)
        return float(np.mean(values)), np.mean(gradients, axis=0)

    def curvature(self, point: np.ndarray) -> Product:
        """A function that multiplies a vector by minus the Hessian."""
        return curvature(self, point, _STEP)

    def latent_curvature(self, point: np.ndarray, is_latent: np.ndarray) -> Product:
        """The same among the latent values alone, and more roughly, from the first rule."""
        times = Averaged(self.density, self.moves[: len(_NODES)]).curvature(point)
        return lambda direction: times(direction) * is_latent


class Mode(NamedTuple):
    """The highest `point` of an averaged `density`, and whether the moves had `settled`."""

    point: np.ndarray
    density: Averaged
    is_latent: np.ndarray
    settled: bool


def find_mode(
    density: Density, start: np.ndarray, is_latent: np.ndarray, rng: np.random.Generator
) -> Mode:
    """The latent values' coordinates must be roughly standard normal, given the parameters."""
    if not is_latent.any():
        unmoved = Averaged(density, np.zeros((1, len(start))))
        return Mode(_highest(density, start), unmoved, is_latent, settled=True)

    nodes = np.tile(np.array(_NODES)[:, None], (_RULES, 1, len(start)))
    standard = np.concatenate(rng.permuted(nodes, axis=1))
    standard *= rng.choice([-1.0, 1.0], standard.shape) * is_latent
    averaged = Averaged(density, standard)
    point = _highest(density, start)
    for _ in range(_ROUNDS):
        times = averaged.latent_curvature(point, is_latent)
        averaged = Averaged(density, np.array([inverse_root(times, each) for each in standard]))
        before, _ = averaged(point)
        point = _highest(averaged, point, _scales(averaged, point, is_latent))
        after, _ = averaged(point)
        if after - before < _SETTLED:
            return Mode(point, averaged, is_latent, settled=True)
    return Mode(point, averaged, is_latent, settled=False)


def inverse_root(times: Product, vector: np.ndarray) -> np.ndarray:
    """`H^(-1/2) vector` by Lanczos's method, where `times` multiplies by H."""
    length = np.linalg.norm(vector)
    basis = vector[None] / (length or 1)
    projected = np.zeros((_LANCZOS, _LANCZOS))  # H, in that basis
    weights = np.zeros(0)
    for size in range(1, _LANCZOS + 1):
        product = times(basis[-1])
        projected[size - 1, :size] = basis @ product
        values, vectors = linalg.eigh(projected[:size, :size], lower=True)
        earlier = np.append(weights, 0)
        weights = vectors @ (vectors[0] / np.sqrt(values.clip(_FLATTEST)))
        rest = product - projected[size - 1, :size] @ basis
        is_steady = np.linalg.norm(weights - earlier) < _STEADY * np.linalg.norm(weights)
        if is_steady or np.linalg.norm(rest) < 1e-3:
            break
        basis = np.vstack([basis, rest / np.linalg.norm(rest)])
    return length * weights @ basis[:size]


def _scales(averaged: Averaged, point: np.ndarray, is_latent: np.ndarray) -> np.ndarray:
    """Each parameter's sd given all else, if that is less than the latent values' 1."""
    times = Averaged(averaged.density, averaged.moves[:1]).curvature(point)
    diagonal = np.ones(len(point))
    for k in np.flatnonzero(~is_latent):
        diagonal[k] = times(1.0 * (np.arange(len(point)) == k))[k]
    return diagonal.clip(1, 1e8) ** -0.5


def _highest(density: Density, start: np.ndarray, scale: np.ndarray | float = 1.0) -> np.ndarray:
    def loss(move: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(start + scale * move)
        return min(-value, _WALL), -scale * gradient

    options = {"gtol": 0.01, "ftol": 0, "maxiter": 1000, "maxcor": 20}
    found = optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return start + scale * found.x
