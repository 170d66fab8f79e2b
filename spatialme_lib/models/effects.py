"""Adding a field to a model: its parameters, their default priors and its coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from spatialme_lib.areas import Areas
from spatialme_lib.errors import InputError
from spatialme_lib.fields import Field, MarkovField, StudentT
from spatialme_lib.models.coordinates import Evidence
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.priors import Prior


@dataclass(frozen=True)
class Effect:
    """A field in a model, with what is needed to give it coordinates."""

    values: TensorVariable
    size: int
    diagonal: Any
    row_sums: Any = None

    def place(self, model: ArealModel, evidence: Evidence, mean: Any = None) -> Any:
        """Give the field coordinates beside an intercept; return what the intercept must give up.

        `mean` is the part of that intercept which the field's variable itself contains.
        """
        values = model.coordinates.partly_centered(self.size, evidence, self.diagonal)
        shift = 0.0
        if self.row_sums is not None:
            shift = model.coordinates.level_shift(values, self.diagonal, self.row_sums)
        model.coordinates.values[self.values] = values + (shift if mean is None else mean)
        return shift


def add_field(
    model: ArealModel,
    field: Field,
    areas: Areas,
    name: str,
    suffix: str = "",
    spread: float = 1.0,
    **kwargs: Any,
) -> Effect:
    """Add a field and its parameters, whose names end in `suffix`.

    `spread` is the size of variation to expect; `kwargs` go to the field's distribution.
    """
    if not isinstance(field, Field):
        raise InputError(f"A field is an object such as CAR() or IID(), not {field!r}.")
    model.notes += [note for note in field.notes(areas) if note not in model.notes]
    sigma = model.chosen.scale(suffix, Prior("HalfStudentT", nu=10, sigma=3 * spread))
    start_near(model, suffix, spread / 2)
    if isinstance(field, StudentT):
        nu = model.chosen.positive(f"nu{suffix}", Prior("Gamma", alpha=3, beta=0.2))
        values = pm.StudentT(name, nu=nu, sigma=sigma, **kwargs)
        return Effect(values, len(areas), sigma**-2)
    assert isinstance(field, MarkovField)
    rho = _add_dependence(model, field, areas, f"rho{suffix}")
    values = field.variable(name, areas, rho=rho, sigma=sigma, **kwargs)
    precision = field.precision(areas)
    row_sums = precision.row_sums(rho) / sigma**2 if field.rho_range(areas) else None
    return Effect(values, len(areas), precision.diagonal(rho) / sigma**2, row_sums)


def start_near(model: ArealModel, suffix: str, guess: float) -> None:
    """Centre the coordinate of a standard deviation on `guess`, whatever the data's units."""
    for name, center in (f"sigma{suffix}", np.log(guess)), (f"tau{suffix}", -2 * np.log(guess)):
        if (prior := model.chosen.used.get(name)) and prior.family != "Uniform":
            model.coordinates.values[model[name]] = model.coordinates.around(center, 1.0)


def _add_dependence(model: ArealModel, field: MarkovField, areas: Areas, name: str) -> Any:
    limits = field.rho_range(areas)
    if limits is None:
        return pt.constant(0.0, dtype="float64")
    if field.rho is not None:
        field.check_rho(areas, field.rho)
        return pytensor.shared(float(field.rho))
    return model.chosen.interval(name, limits, Prior("Uniform", lower=limits[0], upper=limits[1]))
