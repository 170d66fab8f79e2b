"""Small graphs, dense reference densities, and ways to evaluate a model without sampling it."""

import numpy as np
import pytensor
from pytensor.compile import Mode
from scipy import stats

from spatialme_lib import Areas

PYTHON = Mode(linker="py", optimizer=None)


def lattice(rows, columns):
    cells = {(r, c): f"r{r:02}c{c:02}" for r in range(rows) for c in range(columns)}
    steps = [(0, 1), (1, 0), (0, -1), (-1, 0)]
    return Areas.from_neighbors(
        {
            name: [cells[r + i, c + j] for i, j in steps if (r + i, c + j) in cells]
            for (r, c), name in cells.items()
        }
    )


def archipelago():
    """A triangle with a tail, a pair and an island."""
    links = {"a": "bc", "b": "c", "c": "d", "d": "", "e": "f", "f": "", "g": ""}
    return Areas.from_neighbors(links, symmetrize=True)


def car_covariance(areas, rho, sigma):
    W = areas.weights.toarray()
    degrees = W.sum(axis=1)
    return sigma**2 * np.linalg.inv(np.diag(np.where(degrees > 0, degrees, 1)) - rho * W)


def car_logpdf(x, areas, rho, sigma, mu=0.0):
    return stats.multivariate_normal(np.full(len(x), mu), car_covariance(areas, rho, sigma)).logpdf(
        x
    )


def half_t(x, nu, scale):
    return np.log(2) + stats.t(nu, scale=scale).logpdf(x)


def evaluate(inputs, outputs, values):
    with np.errstate(all="ignore"):
        return pytensor.function(inputs, outputs, mode=PYTHON, on_unused_input="ignore")(*values)


def at_random(model, seed=0):
    """Random values of all variables by name, each term of the log-density there, and their sum."""
    rng = np.random.default_rng(seed)
    shapes = model.eval_rv_shapes()
    point = [rng.normal(0, 0.3, shapes[value.name]) for value in model.value_vars]
    variables = model.free_RVs + model.deterministics
    sources = model.free_RVs + model.observed_RVs + model.potentials
    terms = model.logp(sources, jacobian=False, sum=False)
    found = evaluate(model.value_vars, model.replace_rvs_by_values(variables) + terms, point)
    values = {v.name: x for v, x in zip(variables, found, strict=False)}
    parts = {v.name: x.sum() for v, x in zip(sources, found[len(variables) :], strict=True)}
    return values, parts, sum(parts.values())
