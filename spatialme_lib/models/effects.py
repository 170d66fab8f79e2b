"""Adding a field to a model: its parameters, their default priors and its coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from spatialme_lib.areas import Areas
from spatialme_lib.errors import InputError
from spatialme_lib.fields import BYM2, ICAR, Field, LerouxAR1, MarkovField, StudentT
from spatialme_lib.fields.intrinsic import anchors, component_sums
from spatialme_lib.models.coordinates import Evidence
from spatialme_lib.models.design import Rows
from spatialme_lib.models.model import ArealModel
from spatialme_lib.models.panel import Panel
from spatialme_lib.models.priors import Prior


@dataclass(frozen=True)
class Effect:
    """A field in a model.

    `place` gives it coordinates, once the caller knows the evidence about it. It returns the
    amount by which they lift the whole field, which the caller must take from its intercept.
    """

    values: TensorVariable
    place: Callable[[Evidence], Any]


def add_field(
    model: ArealModel,
    field: Field,
    areas: Areas,
    name: str,
    suffix: str = "",
    spread: float = 1.0,
    additive: bool = True,
    **kwargs: Any,
) -> Effect:
    """Add a field and its parameters, whose names end in `suffix`.

    `spread` is the size of variation to expect, and `additive` says that the field is simply
    added to an intercept. `kwargs` go to the field's distribution.
    """
    found = field_parameters(model, field, areas, suffix, spread)
    sigma, rho = found["sigma"], found.get("rho")
    if isinstance(field, LerouxAR1):
        raise InputError(f"{name} has one value for each area, so its field cannot be LerouxAR1.")
    if isinstance(field, ICAR):
        return _intrinsic(model, areas, name, sigma, **kwargs)
    if isinstance(field, BYM2):
        return _bym2(model, areas, name, sigma, rho, **kwargs)
    if isinstance(field, StudentT):
        values = pm.StudentT(name, **found, **kwargs)
        return _proper(model, values, len(areas), sigma**-2, mean=kwargs.get("mu", 0.0))
    assert isinstance(field, MarkovField)
    values = field.variable(name, areas, rho=rho, sigma=sigma, **kwargs)
    precision = field.precision(areas)
    row_sums = precision.row_sums(rho) / sigma**2 if additive and field.rho_range(areas) else None
    diagonal = precision.diagonal(rho) / sigma**2
    return _proper(model, values, len(areas), diagonal, row_sums, kwargs.get("mu", 0.0))


def units_of(model: ArealModel, field: Field | None, rows: Rows) -> Rows:
    """The rows, tied to whatever has one value of the field: areas, or a panel's cells."""
    if not isinstance(field, LerouxAR1):
        return rows
    cells = Panel.of(rows).cells
    model.add_coord("cell", cells.areas.ids)
    return cells


def add_effect(
    model: ArealModel, field: Field, areas: Areas, name: str, suffix: str, spread: float
) -> Effect:
    """Add a field that is added to an intercept, over the `units_of` that field."""
    if not isinstance(field, LerouxAR1):
        return add_field(model, field, areas, name, suffix, spread, dims="area")
    cells, found = len(model.coords["cell"]), field_parameters(model, field, areas, suffix, spread)
    values = field.variable(name, areas, cells // len(areas), **found, dims="cell")
    unit = field.diagonal_and_row_sums(areas, cells // len(areas), found["rho"], found["rho_time"])
    return _proper(model, values, cells, *(each / found["sigma"] ** 2 for each in unit))


def field_parameters(
    model: ArealModel, field: Field, areas: Areas, suffix: str, spread: float
) -> dict[str, Any]:
    """Add a field's `sigma`, and whichever it has of `rho`, `rho_time` and `nu`."""
    if not isinstance(field, Field):
        raise InputError(f"A field is an object such as CAR() or IID(), not {field!r}.")
    model.notes += [note for note in field.notes(areas) if note not in model.notes]
    found, unit = {"sigma": add_scale(model, suffix, spread)}, Prior("Uniform", lower=0, upper=1)
    if isinstance(field, BYM2):
        found["rho"] = model.chosen.interval(f"rho{suffix}", (0, 1), unit)
    elif isinstance(field, StudentT):
        found["nu"] = model.chosen.positive(f"nu{suffix}", Prior("Gamma", alpha=3, beta=0.2))
    elif isinstance(field, MarkovField):
        found["rho"] = _add_dependence(model, field, areas, f"rho{suffix}")
    elif isinstance(field, LerouxAR1):
        found["rho"] = _add_dependence(model, field.space, areas, f"rho{suffix}")
        if field.rho_time is None:
            found["rho_time"] = model.chosen.interval(f"rho_time{suffix}", (-1, 1), unit)
        else:
            found["rho_time"] = pytensor.shared(float(field.rho_time))
    return found


def add_scale(model: ArealModel, suffix: str, spread: float) -> TensorVariable:
    """Add a standard deviation, for variation of about the size `spread` or less."""
    sigma = model.chosen.scale(suffix, Prior("HalfStudentT", nu=10, sigma=3 * spread))
    start_near(model, suffix, spread / 2)
    return sigma


def _proper(
    model: ArealModel, values: Any, n: int, diagonal: Any, row_sums: Any = None, mean: Any = 0.0
) -> Effect:
    def place(evidence: Evidence) -> Any:
        seen = model.coordinates.partly_centered(n, evidence, diagonal, row_sums)
        shift = 0.0 if row_sums is None else model.coordinates.level_shift(seen, diagonal, row_sums)
        model.coordinates.values[values] = mean + shift + seen
        return shift

    return Effect(values, place)


def _intrinsic(model: ArealModel, areas: Areas, name: str, sigma: Any, **kwargs: Any) -> Effect:
    values = ICAR().variable(name, areas, sigma=sigma, **kwargs)

    def place(evidence: Evidence) -> Any:
        precision = pytensor.shared(areas.diagonal) / sigma**2
        row_sums = pytensor.shared(areas.diagonal - areas.degrees) / sigma**2
        seen = model.coordinates.partly_centered(len(areas), evidence, precision, row_sums)
        # Each anchor's value comes from its whole component, so that no one area must move alone.
        root_sizes = pytensor.shared(np.sqrt(np.bincount(areas.components)))
        lift = component_sums(seen, areas) / root_sizes - seen[pytensor.shared(anchors(areas))]
        model.coordinates.values[model[f"_{name}"]] = seen + lift[pytensor.shared(areas.components)]
        return 0.0

    return Effect(values, place)


def _bym2(
    model: ArealModel, areas: Areas, name: str, sigma: Any, rho: Any, **kwargs: Any
) -> Effect:
    weight = sigma * pt.sqrt(rho) * pytensor.shared(BYM2.scaling(areas) ** -0.5)
    variance = sigma**2 * (1 - rho)
    spatial = _intrinsic(model, areas, f"_{name}_spatial", pt.constant(1.0, dtype="float64"))
    rest = pm.Normal(f"_{name}_independent", 0, pt.sqrt(variance), shape=len(areas))
    values = pm.Deterministic(name, weight * spatial.values + rest, **kwargs)

    def place(evidence: Evidence) -> Any:
        through_rest = evidence.information / (1 + evidence.information * variance)
        nearby = None if evidence.nearby is None else evidence.nearby / weight
        spatial.place(Evidence(evidence.value / weight, through_rest * weight**2, nearby))
        left = Evidence(evidence.value - weight * spatial.values, evidence.information)
        _proper(model, rest, len(areas), 1 / variance).place(left)
        return 0.0

    return Effect(values, place)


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
