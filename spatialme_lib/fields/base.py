"""What every spatial prior provides: a PyMC distribution and random draws."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from spatialme_lib.areas import Areas
from spatialme_lib.errors import InputError, listing
from spatialme_lib.fields.quadratic import quadratic_form
from spatialme_lib.spectra import Spectrum, factorize

Seed = int | np.random.Generator | None


class Field(ABC):
    """A prior for one value per area."""

    @abstractmethod
    def draw(self, areas: Areas, *, seed: Seed = None, **parameters: float) -> np.ndarray:
        """One random field with mean zero, in the order of `areas.ids`."""

    def _given(self, parameters: dict[str, float], *names: str) -> list[float]:
        if missing := [name for name in names if name not in parameters]:
            raise InputError(f"To draw from {self}, give {listing(missing)}.")
        return [parameters[name] for name in names]

    def notes(self, areas: Areas) -> list[str]:
        """How this field treats whatever is unusual about the graph."""
        return []


@dataclass(frozen=True)
class Precision:
    """A precision matrix `terms[0] + rho * terms[1] + rho**2 * terms[2] ...`, at `sigma = 1`.

    Its log-determinant is `log_det_at_zero + spectrum.log_det(rho)`.
    """

    terms: Sequence[sparse.sparray]
    log_det_at_zero: float = 0.0
    spectrum: Spectrum | None = None

    def matrix(self, rho: float) -> sparse.csc_array:
        """The matrix at one value of the dependence."""
        return sparse.csc_array(_polynomial(self.terms, rho))

    def diagonal(self, rho: TensorVariable) -> TensorVariable:
        """Each area's precision given all the others."""
        return _vector_polynomial([term.diagonal() for term in self.terms], rho)

    def row_sums(self, rho: TensorVariable) -> TensorVariable:
        """The matrix times a vector of ones."""
        return _vector_polynomial([term.sum(axis=1) for term in self.terms], rho)

    def logp(self, x: TensorVariable, rho: TensorVariable, sigma: TensorVariable) -> TensorVariable:
        """The normal log-density of `x`, with mean zero and this precision over `sigma**2`."""
        n = self.terms[0].shape[0]
        form = _polynomial([quadratic_form(term, x) for term in self.terms], rho)
        log_det = pytensor.shared(self.log_det_at_zero - n * np.log(2 * np.pi))
        if self.spectrum is not None:
            values, weights = map(pytensor.shared, (self.spectrum.values, self.spectrum.weights))
            log_det += (weights * pt.log(1 - rho * values)).sum()
        return 0.5 * (log_det - form / sigma**2) - n * pt.log(sigma)

    def draw(self, rho: float, rng: np.random.Generator) -> np.ndarray:
        """One draw at `sigma = 1`."""
        factor = factorize(self.matrix(rho))
        noise = np.sqrt(factor.U.diagonal()) * rng.standard_normal(factor.shape[0])
        # L @ noise, unpermuted, has covariance Q; solving with Q turns that into Q's inverse.
        return factor.solve((factor.L @ noise)[factor.perm_r])


class MarkovField(Field):
    """A normal field with a sparse precision matrix, a scale `sigma` and perhaps a `rho`."""

    rho: float | None = None

    @abstractmethod
    def precision(self, areas: Areas) -> Precision:
        """The precision matrix on these areas."""

    def rho_range(self, areas: Areas) -> tuple[float, float] | None:
        """The open interval that `rho` lies in; None for a field without dependence."""
        return None

    def check_rho(self, areas: Areas, rho: float) -> None:
        """Refuse a dependence at which the field is no distribution."""
        limits = self.rho_range(areas)
        if limits and rho != 0 and not limits[0] < rho < limits[1]:
            cure = " At rho = 1 the field is the intrinsic model: use ICAR()." * (rho == 1)
            raise InputError(
                f"{type(self).__name__} needs rho strictly between {limits[0]:.3f} and "
                f"{limits[1]:g} on this graph, not {rho:g}.{cure}"
            )

    def draw(self, areas: Areas, *, seed: Seed = None, **parameters: float) -> np.ndarray:
        """One random field, given `sigma` and, where the field has one, `rho`."""
        if self.rho is None and self.rho_range(areas):
            sigma, rho = self._given(parameters, "sigma", "rho")
        else:
            (sigma,), rho = self._given(parameters, "sigma"), self.rho or 0.0
        self.check_rho(areas, rho)
        return sigma * self.precision(areas).draw(rho, np.random.default_rng(seed))

    def variable(
        self, name: str, areas: Areas, *, sigma: Any, rho: Any = 0.0, mu: Any = 0.0, **kwargs: Any
    ) -> TensorVariable:
        """Add the field to the current PyMC model; `kwargs` are those of any distribution."""
        precision, limits = self.precision(areas), self.rho_range(areas)

        def logp(value: Any, mu: Any, rho: Any, sigma: Any) -> TensorVariable:
            checks = [sigma > 0]
            if limits:
                checks += [rho >= pytensor.shared(limits[0]), rho < limits[1]]
            density = precision.logp(value - mu, rho, sigma)
            return pm.distributions.dist_math.check_parameters(density, *checks)

        def random(mu: Any, rho: Any, sigma: Any, rng: Any, size: Any) -> np.ndarray:
            batch = tuple(size) if size is not None else np.broadcast(rho, sigma).shape
            draws = [precision.draw(each, rng) for each in np.broadcast_to(rho, batch).flat]
            return mu + np.asarray(sigma)[..., None] * np.reshape(draws, (*batch, len(areas)))

        return pm.CustomDist(
            name,
            pt.zeros(len(areas)) + mu,
            pt.as_tensor(rho, dtype="float64"),
            pt.as_tensor(sigma, dtype="float64"),
            logp=logp,
            random=random,
            support_point=lambda rv, size, mu, *rest: mu,
            signature="(n),(),()->(n)",
            class_name=type(self).__name__,
            **kwargs,
        )


def graph_notes(areas: Areas, pieces: str) -> list[str]:
    """Name the islands, and say what `pieces` of a disconnected graph have in common."""
    notes = []
    if len(islands := areas.islands):
        notes.append(
            f"Areas without neighbours get independent normal effects: {listing(islands)}."
        )
    if (count := areas.n_components - len(islands)) > 1:
        notes.append(f"The neighbour graph is in {count} pieces, islands aside; {pieces}.")
    return notes


def _polynomial(coefficients: Sequence[Any], rho: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = coefficient + rho * total
    return total


def _vector_polynomial(vectors: list[np.ndarray], rho: TensorVariable) -> TensorVariable:
    while len(vectors) > 1 and not vectors[-1].any():
        vectors = vectors[:-1]
    return _polynomial([pytensor.shared(np.asarray(vector, float)) for vector in vectors], rho)
