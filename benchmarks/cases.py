"""The headline models: as this library builds them, and as arrays for its peers."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logit

from spatialme_fast.reparameterisation.pseudo_data import AreaSummary
from spatialme_lib import CAR, SAR, Areas, OffsetError, Prior, SurveyError, areal_model
from spatialme_tools import datasets

# The chapters' priors, except that dependence stops at -1, as it does in most other software.
RHO = Prior("Uniform", lower=-1, upper=1)
WEAK = Prior.beta_between(0.12, 0.28)

CASES: dict[str, dict[str, Any]] = {
    "georgia": {
        "formula": "deaths ~ insurance",
        "family": "poisson",
        "exposure": "population",
        "field": CAR(),
        "center": True,
        "errors": {"insurance": SurveyError(se="insurance_se", scale="logit")},
        "priors": {
            "Intercept": Prior("Normal", mu=-4.2, sigma=5),
            "insurance": Prior("Normal", mu=0, sigma=15),
            "sigma": Prior("HalfStudentT", nu=10, sigma=3),
            "rho": RHO,
            "mu_insurance": Prior("Normal", mu=0, sigma=100),
            "sigma_insurance": Prior("HalfStudentT", nu=10, sigma=40),
            "rho_insurance": RHO,
        },
    },
    "michigan": {
        "formula": "crashes ~ unemployment + rurality + after_gdl",
        "family": "poisson",
        "exposure": "teens",
        "time": "year",
        "errors": {"teens": OffsetError(share="licensed_share")},
        "priors": {
            "Intercept": Prior("Normal", mu=0, sigma=100),
            "beta": Prior("Normal", mu=0, sigma=100),
            "sigma_eta": Prior("Uniform", lower=0, upper=10),
            "rho_eta": WEAK,
        },
    },
    "new_york": {
        "formula": "injuries ~ not_driving + log_income + log_traffic + fragmentation",
        "family": "nb2",
        "exposure": "children",
        "field": CAR(),
        "priors": {
            "Intercept": Prior("Flat"),
            "beta": Prior("Flat"),
            "psi": Prior("Gamma", alpha=1, beta=0.01),
            "tau": Prior("Gamma", alpha=2, beta=2),
            "rho": RHO,
        },
    },
}

# Georgia's log death rates. The priors keep both sds from zero, where the peers would diverge.
SMALL_SD = Prior("Gamma", alpha=4, beta=30)
GAUSSIAN: dict[str, dict[str, Any]] = {
    f"gaussian_{name}": {
        "formula": "log(deaths / population) ~ insurance + college",
        "field": field,
        "priors": {
            "Intercept": Prior("Flat"),
            "beta": Prior("Flat"),
            "sigma": SMALL_SD,
            "sigma_y": SMALL_SD,
            "rho": RHO,
        },
    }
    for name, field in (("car", CAR()), ("sar", SAR()))
}


def build(case: str) -> Any:
    """The library's model, on the real data."""
    if case == "five_shares":
        return _five_shares()
    data = getattr(datasets, "load_georgia" if case in GAUSSIAN else f"load_{case}")("real")
    areas = Areas.from_polygons(data.boundaries, id="tract" if case == "new_york" else "GEOID")
    return areal_model(data=data.table, areas=areas, **(CASES | GAUSSIAN)[case])


def _five_shares() -> Any:
    """Women's deaths in the US counties with complete data, on five jointly modelled shares."""
    data = datasets.load_nation("real")
    shares = ["poverty", "unemployment", "no_diploma", "no_vehicle", "uninsured"]
    percentages = [*shares, *(f"{name}_se" for name in shares)]
    table = data.table.dropna(subset=["deaths", "population", "households", *percentages]).copy()
    table[percentages] /= 100
    shapes = data.boundaries[data.boundaries["GEOID"].isin(table["GEOID"])]
    return areal_model(
        f"deaths ~ {' + '.join(shares)}",
        table,
        Areas.from_polygons(shapes, id="GEOID"),
        family="poisson",
        exposure="population",
        field=CAR(),
        errors={name: SurveyError(se=f"{name}_se", base="households") for name in shares},
    )


def arrays(case: str) -> dict[str, Any]:
    """The same data under the Stan programs' names. Indices start at 1."""
    design = build(case).design
    rows, areas, X = design.rows, design.rows.areas, design.X.to_numpy()
    W, root = areas.weights, areas.diagonal**-0.5
    found = {"n": len(areas), "pairs": areas.n_pairs, "d": areas.diagonal, "degrees": areas.degrees}
    found |= dict(zip("ab", np.add(sparse.triu(W).nonzero(), 1), strict=True))
    found["lambda"] = np.linalg.eigvalsh(root * W.toarray() * root[:, None]).clip(-1, 1)
    if case in GAUSSIAN:
        return _as_lists(found | _for_gaussian(design) | {"is_sar": int(case == "gaussian_sar")})
    found |= {"m": len(X), "y": design.y.astype(int), "log_exposure": np.log(design.exposure)}
    if case != "georgia":
        found |= {"X": X, "basis": basis(X)}
        found["overall"] = np.log(design.y.sum() / design.exposure.sum())
    if case == "georgia":
        found |= {"z": X[:, 0], "se": rows.numbers("insurance_se")}
    elif case == "michigan":
        found |= {"state_logit": logit(rows.numbers("licensed_share"))}
        found |= {"county": rows.area + 1, "shapes": list(WEAK.arguments.values())}
    else:
        found |= _for_reshaping(design)
    return _as_lists(found)


def basis(X: np.ndarray) -> np.ndarray:
    """Combinations of the slopes that are uncorrelated."""
    root = np.linalg.cholesky(np.corrcoef(X, rowvar=False))
    return np.linalg.inv(root).T / X.std(axis=0)[:, None] / 10


def _as_lists(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(values).tolist() for name, values in arrays.items()}


def _for_gaussian(design: Any) -> dict[str, Any]:
    X = design.X.to_numpy()
    A = design.rows.areas.row_standardized
    in_rows = {"shares": A.data, "columns": A.indices + 1, "starts": A.indptr + 1}
    return {"y": design.y, "X": X, "basis": basis(X)} | in_rows


def _for_reshaping(design: Any) -> dict[str, Any]:
    summary, X = AreaSummary.of(design, design.rows), design.X.to_numpy()
    return {
        "rough": summary.predictor,
        "rough_information": summary.information,
        "smooth": summary.smooth(summary.predictor),
        "smooth_X": summary.smooth(X - X.mean(axis=0)),
    }
