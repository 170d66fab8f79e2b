"""From an analyst's files to models, without sampling."""

import itertools
import shutil
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import stats
from shapely import box
from support import at_random

from spatialme_fast.compiler import native
from spatialme_fast.program import Program
from spatialme_lib import ConvergenceWarning, InputError, limits, read_boundaries, sample
from spatialme_tools.notebooks import chapters
from spatialme_tools.reports import results
from spatialme_tools.reports.areas import FIELDS, prepare

IDS = [f"0100{k}" for k in range(1, 10)]
SHAPES = gpd.GeoDataFrame(
    {"GEOID": IDS}, geometry=[box(k % 3, k // 3, k % 3 + 1, k // 3 + 1) for k in range(9)], crs=4326
)
SURVEY = {"x": {"se": "se", "scale": "logit"}}
_RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"GEOID": IDS, "y": _RNG.poisson(14, 9), "n": _RNG.integers(1000, 3000, 9)})
TABLE = TABLE.assign(
    x=_RNG.uniform(0.1, 0.6, 9).round(3), se=0.04, z=_RNG.uniform(20, 60, 9).round(2), share=0.5
)
DEFAULTS = chapters.defaults(chapters.read_chapter("own_areas"))


@pytest.fixture
def analyse(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SHAPES.to_file("areas.geojson")

    def run(data=TABLE, **changes):
        if data is not None:
            data.to_csv("table.csv", index=False)
        given = {"table": "table.csv", "boundaries": "areas.geojson", "area": "GEOID"}
        return prepare(DEFAULTS | given | {"formula": "y ~ x + z", "exposure": "n"} | changes)

    return run


@pytest.fixture
def baseline():
    """Filled by the first of Hypothesis's examples, and shared by the rest."""
    return []


def density(analysis):
    return at_random(list(analysis.models.values())[-1])[2]


def shape_of_posterior(analysis):
    """The gradient at a fixed point of the sampler's coordinates, which is all that it sees."""
    program = Program.of(analysis.models["adjusted"], [])
    return native.NativeModel.of(program).calls.logp(np.linspace(-1, 1, program.size))[1]


@settings(
    max_examples=4,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(
    order=st.permutations(range(9)),
    labels=st.permutations("abcdefghi"),
    scale=st.floats(-4, 6).map(lambda k: 10**k),
)
def test_order_labels_and_units_leave_the_inference_unchanged(
    analyse, baseline, order, labels, scale
):
    def fits(table, **options):
        ml = analyse(table, method="ml", **options).models["naive"].summary
        return ml, shape_of_posterior(analyse(table, errors=SURVEY, **options))

    if not baseline:
        baseline.extend(fits(TABLE))
    SHAPES.assign(GEOID=labels).to_file("relabelled.geojson")
    changed = TABLE.assign(GEOID=labels, z=scale * TABLE["z"]).iloc[order]
    (ml, shape), (other_ml, other_shape) = baseline, fits(changed, boundaries="relabelled.geojson")
    np.testing.assert_allclose(other_ml.mul([1, 1, scale], axis=0), ml, rtol=1e-5)
    np.testing.assert_allclose(other_shape, shape, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("kind", ["zip", "gpkg", "parquet", "gal", "national", "other name"])
def test_every_kind_of_boundary_file_gives_the_same_model(analyse, tmp_path, kind):
    clean, path = analyse(), tmp_path / f"areas.{kind}"
    if kind == "zip":
        (tmp_path / "in" / "nested").mkdir(parents=True)
        SHAPES.to_crs(3857).to_file("in/nested/areas.shp")
        (tmp_path / "in" / "._areas.shp").write_text("left by a Mac")
        shutil.make_archive("areas", "zip", "in")
    elif kind == "gpkg":
        SHAPES.set_geometry(SHAPES.representative_point()).to_file(path, layer="towns")
        SHAPES.to_file(path, layer="areas")
    elif kind == "parquet":
        SHAPES.to_parquet(path)
    elif kind == "gal":
        lists = {id: clean.areas.neighbors(id) for id in IDS}
        path.write_text(
            "0 9 areas GEOID\r\n"
            + "".join(f"{k} {len(v)}\r\n{' '.join(v)}\r\n" for k, v in lists.items())
        )
    else:
        far = gpd.GeoDataFrame(
            {"GEOID": list("abcdefghijk")},
            geometry=[box(k + 3, 0, k + 4, 1) for k in range(11)],
            crs=4326,
        )
        frame = (
            pd.concat([SHAPES, far])
            if kind == "national"
            else SHAPES.rename(columns={"GEOID": "FIPS"})
        )
        frame.to_file(path := tmp_path / "other.geojson")
    other = analyse(boundaries=str(path))
    assert density(other) == pytest.approx(density(clean))
    assert len(other.notes) == (kind in ("national", "other name"))


def test_a_wonder_export_and_a_census_download_give_the_model_of_their_clean_twin(
    analyse, tmp_path
):
    counts = TABLE["y"].astype(object).mask(TABLE.index == 2, "Suppressed")
    clean = analyse(
        TABLE.assign(y=counts, se=[0, *TABLE["se"][1:]]),
        formula="y ~ x",
        errors=SURVEY,
        censored_below=10,
    )
    wonder = pd.DataFrame(
        {"Notes": "", "County Code": IDS, "Deaths": counts, "Population": TABLE["n"]}
    )
    text = wonder[::-1].to_csv(sep="\t", index=False) + 'Total\t\t99\t999\n"---"\n"Made up"\n'
    (tmp_path / "wonder.txt").write_bytes(text.encode("utf-16"))
    margins = ["*****", *[4 * stats.norm.ppf(0.95)] * 8]
    census = pd.DataFrame(
        {"GEO_ID": [f"0500000US{id}" for id in IDS], "S_E": 100 * TABLE["x"], "S_M": margins}
    )
    census = census.astype(object)
    census.loc[-1] = "Geography", "Estimate!!Percent", "Margin of Error!!Percent"
    census.sort_index().to_csv("census.csv", index=False, encoding="utf-8-sig")
    messy = analyse(
        table="wonder.txt",
        second_table="census.csv",
        area="County Code",
        rename={"S_E": "x"},
        formula="Deaths ~ x",
        exposure="Population",
        censored_below=10,
        errors={"x": {"moe": "S_M", "scale": "logit", "percent": True}},
    )
    np.testing.assert_allclose(
        shape_of_posterior(messy), shape_of_posterior(clean), rtol=1e-6, atol=1e-6
    )


def test_a_panel_with_dates_gives_results_for_each_area_and_period(analyse, tmp_path):
    dates = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-04-01"])
    rng = np.random.default_rng(1)
    panel = pd.concat(
        [TABLE.assign(month=d, y=rng.poisson(15 * np.exp(rng.normal(0, 0.5, 9)))) for d in dates]
    )
    panel.to_parquet("panel.parquet", index=False)
    found = analyse(
        table="panel.parquet", time="month", formula="y ~ 1", family="nb2", field="leroux_ar1"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # only the labels are under test
        fit = sample(found.models["naive"], 1, draws=30, tune=30, quiet=True)
    fit.to_netcdf(tmp_path / "fit.nc")
    row = results.per_area(found, fit).set_index(["GEOID", "month"]).loc["01005", "2020-04-01"]
    assert row["field"] == pytest.approx(float(fit["posterior"]["phi"][..., 3 * 9 + 4].mean()))
    assert results.summary(fit).estimate["dispersion"] == pytest.approx(
        float((1 / fit["posterior"]["psi"]).mean())
    )


@pytest.mark.parametrize("spell", [int, float, lambda id: f"0500000US{id}"])
def test_ids_as_spreadsheets_and_the_census_write_them(analyse, spell):
    assert density(analyse(TABLE.assign(GEOID=list(map(spell, IDS)))[::-1])) == pytest.approx(
        density(analyse())
    )


def test_names_with_spaces_and_dots_and_those_of_transforms(analyse):
    table = TABLE.rename(columns={"y": "all deaths", "x": "x.1", "z": "scale"})
    other = analyse(table, formula="all deaths ~ log(x.1) + sqrt(scale)")
    assert density(other) == pytest.approx(density(analyse(formula="y ~ log(x) + I(z**0.5)")))


def test_a_category_takes_a_reference_level(analyse):
    found = analyse(
        TABLE.assign(kind=list("abc") * 3), formula="y ~ C(kind, Treatment('b')) + poly(z, 2)"
    )
    assert [name[-3:] for name in found.design.X] == [".a]", ".c]", "[1]", "[2]"]


ERRORS = {
    "none": {},
    "survey": {"errors": SURVEY},
    "classical": {"errors": {"z": {"field": "leroux"}}},
    "offset": {"offset_share": "share"},
    "all": {"errors": SURVEY | {"z": {"sigma": 2}}, "offset_share": "share"},
}
FAMILIES = ["gaussian", "poisson", "binomial", "nb1", "nb2", "zip"]


@pytest.mark.parametrize(("family", "field"), list(itertools.product(FAMILIES, FIELDS))[::2])
def test_every_family_field_and_error_combine_or_say_why_not(analyse, family, field):
    error = list(ERRORS)[(FAMILIES.index(family) + list(FIELDS).index(field)) % len(ERRORS)]
    panel = pd.concat(
        [
            TABLE.assign(year=1),
            TABLE.assign(year=2, y=TABLE["y"].to_numpy()[::-1], z=TABLE["z"] + 3),
        ]
    )
    options = {
        "family": family,
        "field": field,
        "time": "year",
        "exposure": "n" * (family != "gaussian"),
    }
    if "offset_share" in ERRORS[error] and family in ("gaussian", "binomial"):
        with pytest.raises(InputError, match=r"log link|name `exposure`"):
            analyse(panel, **options, **ERRORS[error])
        error = "survey"
    found = analyse(panel, **options, **ERRORS[error])
    assert list(found.models) == ["naive", "adjusted"][: 1 + (error != "none")]
    assert np.isfinite(density(found))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"GEOID": ["09110", *IDS[1:]]}, {}, r"match no area: 09110.*match no id: 01001"),
        ({"GEOID": [IDS[1], *IDS[1:]]}, {}, r"more than one row for 1 row \(01002\)"),
        ({"GEOID": [None, *IDS[1:]]}, {}, "GEOID is blank in rows 2"),
        (
            {"z": ["250,000+", *TABLE["z"][1:]]},
            {},
            r"z is not a number \('250,000\+'\) for 1 row \(01001\)",
        ),
        ({"z": ["(X)", *TABLE["z"][1:]]}, {}, r"z is blank for 1 row \(01001\)"),
        ({"z": [-666666666, *TABLE["z"][1:]]}, {}, r"z is blank for 1 row \(01001\)"),
        ({"z": ["1,5", *TABLE["z"][1:]]}, {}, r"z is not a number \('1,5'\)"),
        ({"x": 100 * TABLE["x"]}, {"errors": SURVEY}, "divide percentages"),
        ({"n": [0, *TABLE["n"][1:]]}, {}, r"n is 0 but y is positive for 1 row \(01001\)"),
        ({"y": ["Suppressed", *TABLE["y"][1:]]}, {}, "censored_below"),
        ({"z": 2 * TABLE["x"]}, {}, "collinear: x, z"),
        ({}, {"family": "gaussian", "exposure": "", "field": "iid"}, "cannot be told from"),
        ({}, {"family": "gaussian"}, "has no exposure"),
        ({}, {"field": "leroux_ar1"}, "two or more periods"),
        ({}, {"field": "car", "boundaries": ""}, "needs boundaries"),
        ({}, {"field": "car", "method": "ml"}, "a field: use method mcmc"),
        ({}, {"field": "CAR"}, "Valid: none, iid"),
        ({}, {"errors": {"x": "se"}}, "must be a mapping"),
        ({}, {"errors": {"x": {"se": "se", "scael": "logit"}}}, "Did you mean 'scale'"),
        ({}, {"errors": {"x": {"se": [0.1]}}}, r"cannot have \[0.1\] as its se"),
        ({}, {"errors": {"x": {"covariates": "z"}}}, "Nothing in the data can tell"),
        ({}, {"formula": ""}, "Give a formula"),
        ({}, {"boundaries": "table.csv"}, "Unknown kind of boundary file"),
        ({}, {"area": "share"}, "none of GEOID holds its ids"),
        (
            {"a/b": 1 + TABLE["z"]},
            {"formula": "y ~ `a/b`", "errors": {"a/b": {"sigma": 1}}},
            "a/b will name parameters",
        ),
        ({}, {"rename": {"x": "z"}}, "two columns called z"),
    ],
)
def test_bad_input_is_refused_by_name_before_any_compiling(
    analyse, monkeypatch, change, options, message
):
    monkeypatch.setattr(native, "load", None)
    with pytest.raises(InputError, match=message):
        analyse(TABLE.assign(**change), **options)


@pytest.mark.parametrize(
    "term",
    [
        "I(open('marker', 'w'))",
        "{__import__('pathlib').Path('marker').touch()}",
        "I(x.to_csv('marker'))",
        "np.savetxt('marker', x)",
        "log(x, out=open('marker', 'w'))",
        "I('`' + open('marker', 'w').name + '`')",
        'C(x, Treatment(\'"+open("marker", "w").name+"\'))',
        "I([open('marker', 'w') for each in x])",
        "I(x * 9**9**9)",
        "poly(x, 100000)",
        "(x + z + se)**50",
    ],
)
def test_a_formula_runs_no_other_python(analyse, tmp_path, term):
    for options in (
        {"formula": f"y ~ x + {term}"},
        {"errors": {"z": {"sigma": 1, "covariates": term}}},
    ):
        with pytest.raises(InputError, match=r"cannot contain|Cannot read|too high an order"):
            analyse(**options)
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    ("limit", "unit"), [("AREAS", "areas"), ("ROWS", "rows"), ("CATEGORIES", "categories")]
)
def test_limits_say_what_to_do(analyse, monkeypatch, limit, unit):
    monkeypatch.setattr(limits, limit, getattr(limits, limit)._replace(most=8))
    with pytest.raises(InputError, match=f"9 {unit}, and the limit is 8. [A-Z]"):
        analyse(formula="y ~ C(GEOID)")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.gal", "2\nA 1\nB\nB 0\n\n", "one way only: A -> B"),
        ("a.gal", "3\nA 1\nB\nB 1\nA\n", "promises 3 areas"),
        ("a.geojson", '{"type": "Polygon"}', "not a FeatureCollection"),
        ("a.gpkg", "<OGRVRTDataSource></OGRVRTDataSource>", "does not begin as one"),
        ("a.shp", "\0\0\x27\x0a", "needs its .shx"),
    ],
)
def test_bad_boundaries_are_refused(analyse, tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content.encode())
    with pytest.raises(InputError, match=message):
        analyse(boundaries=name)


def test_a_geopackage_with_two_maps_needs_its_layer(tmp_path):
    for layer, size in ("old", 4), ("new", 9):
        SHAPES[:size].to_file(tmp_path / "two.gpkg", layer=layer)
    with pytest.raises(InputError, match="several layers: old, new"):
        read_boundaries(tmp_path / "two.gpkg")
    assert len(read_boundaries(tmp_path / "two.gpkg", "old")) == 4
