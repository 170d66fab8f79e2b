"""The models whose slopes the Laplace approximation is known to get wrong."""

import numpy as np

from spatialme_fast.reparameterisation.outcomes import outcome_of
from spatialme_lib.errors import listing
from spatialme_lib.models import ArealModel
from spatialme_lib.models.trend import with_trends

_MOST_NOISE = 1 / 3  # of the variance that the other terms leave


def doubts(model: ArealModel) -> list[str]:
    """A sentence for each part of a model that gives its slopes' posterior a long tail."""
    found = [
        f"About {min(share, 1):.0%} of the variance of {name} is measurement error, once the other "
        "terms are accounted for. The Laplace approximation then tends to correct the slopes too "
        'little, with intervals that are too narrow. Use method="nuts".'
        for name, share in _noise_shares(model).items()
        if share > _MOST_NOISE
    ]
    found += outcome_of(model).laplace_doubts
    if names := _constant_in_time(model):
        found.append(
            f"The field changes over time, and the true {listing(names)} does not. In such a panel "
            'the Laplace approximation can be slow, and can miss the slope. Use method="nuts".'
        )
    return found


def _constant_in_time(model: ArealModel) -> list[str]:
    """The noisy covariates that have fewer true values than the outcome's field has."""
    size = len(model.phi.units.areas) if model.phi and model.phi.units else 0
    return [name for name, term in with_trends(model.errors).items() if term.size < size]


def _noise_shares(model: ArealModel) -> dict[str, float]:
    if not model.regression:
        return {}
    design = model.regression.design
    X = design.fitted_X.fillna(design.fitted_X.mean())
    shares = {}
    for name, term in with_trends(model.errors).items():
        if name in X:
            others = np.column_stack([np.ones(len(X)), X.drop(columns=name)])
            left = np.var(X[name] - others @ np.linalg.lstsq(others, X[name])[0])
        elif measured := term.measurements():  # it enters only through a transform or a lag
            left = np.nanvar(measured.recorded)
        else:
            continue
        shares[name] = float(np.nanmean(np.square(term.error_sd)) / left)
    return shares
