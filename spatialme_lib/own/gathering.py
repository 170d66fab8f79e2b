"""From the files of `own_areas` to one table and its areas, with every change on record."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from spatialme_lib import limits
from spatialme_lib.areas import Areas, id_keys
from spatialme_lib.errors import InputError, listing, require_choice
from spatialme_lib.models.formulas import columns_of, read_formula
from spatialme_lib.own import files, mapping
from spatialme_lib.own.ids import built_ids, find_ids, parents, totals
from spatialme_lib.own.joining import joined, without_strays
from spatialme_lib.own.ledger import Ledger
from spatialme_lib.own.settings import Settings
from spatialme_lib.own.spreading import spread
from spatialme_lib.own.where import Condition
from spatialme_lib.readers.conventions import PLACE, plain
from spatialme_lib.readers.shapes import read_boundaries

_ROLES = ("table", "second_table", "boundaries")


@dataclass
class Gathered:
    """The rows to model, their areas, and the file of each column that the first one lacks."""

    table: pd.DataFrame
    areas: Areas | None = None
    sources: dict[str, str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)  # by the key of each id


def gather(s: Settings, ledger: Ledger) -> Gathered:
    """Read and join the files, apply `where`, and leave out what is no area of the study."""
    options = files.options_for(s.reading, _ROLES, ("id", "spread"))
    own = {role: {**shared, **own} for role, (shared, own) in options.items()}
    name, second_name, map_name = (Path(getattr(s, role)).name for role in _ROLES)
    table = files.read(
        s.table, *options["table"], ledger, None if s.where or s.strata else limits.ROWS
    )
    hides, others = {name: table.attrs.get("hides")}, {}
    if s.second_table:
        others["second_table"] = files.read(s.second_table, *options["second_table"], ledger)
        hides[second_name] = others["second_table"].attrs.get("hides")
    shapes = _read_map(s, *options["boundaries"]) if s.boundaries else None
    if shapes is not None:
        others["boundaries"] = shapes.ids.to_frame() if isinstance(shapes, Areas) else shapes

    paths = [path for path in (s.second_table, s.boundaries) if path]
    with files.naming(s.table, known=paths):
        table = _with_ids(table, s, others, own, ledger)
        everyone, partners = table.get(s.area), None
        table = _wide(table, s, own["table"], name, ledger)
    found = Gathered(table)
    if s.second_table:
        with files.naming(s.second_table):
            second = _wide(others["second_table"], s, own["second_table"], second_name, ledger)
            partners, table = (
                second[s.area],
                joined(table, second, [s.area, s.time, *s.strata], ledger.notes),
            )
        added = second.columns.difference(found.table.columns)
        found.sources = {str(s.rename.get(each, each)): s.second_table for each in added}
    on_map = others["boundaries"][s.area] if s.boundaries else None

    with files.naming(s.table, found.sources, paths):
        table = _renamed(table, s.rename)
        if s.where:
            kept = Condition(s.where, table.columns).keeps(table)
            gone = ~kept & ~table.index.isin(table.index[kept]) & ~table.index.duplicated()
            ledger.drop(table, gone, name, "as failing the condition in `where`", 4)
            table = table[kept]
        if partners is not None:
            _require_one_partner(table, s, second_name)
        if s.area:
            table = _areas_only(table, s, on_map, ledger)
        if partners is not None:
            table = without_strays(table, _holds(table, s), partners, [name, second_name], ledger)
        if on_map is not None:
            table = without_strays(table, _holds(table, s), on_map, [name, map_name], ledger)
        limits.ROWS.check(0 if s.strata else len(table), name)
        table = _without_empty_rows(table, s, ledger)
    if on_map is None and not s.strata:
        _query_totals(table, s, ledger)
    for (file, said), ids in zip(hides.items(), (everyone, partners), strict=False):
        if said:
            mapping.warn_of_hidden_rows(said, file, ids, on_map, ledger)
    if shapes is not None:
        with files.naming(s.boundaries):
            if not isinstance(shapes, Areas):
                shapes = _with_polygons(others["boundaries"], table, s)
            found.areas = mapping.areas_for(shapes, table, _holds(table, s), ledger)
        mapping.query_neighbours(found.areas, map_name, ledger)
        off = ~id_keys(table[s.area]).isin(id_keys(found.areas.ids))
        table = ledger.drop(table, off, name, "as their part of the map holds no data", 8)
    found.table, found.names = table, _names([table, others.get("boundaries")], s)
    table.attrs = {"screened": True}
    return found


def _names(frames: list[pd.DataFrame | None], s: Settings) -> dict[str, str]:
    """From the column `label`, or else the first that seems to hold the names of places."""
    with_ids = [frame for frame in frames if frame is not None and s.area in frame]
    if s.label:
        require_choice(s.label, [name for frame in with_ids for name in frame], "label column")
    for frame in with_ids:
        likely = [name for name in frame if re.fullmatch(PLACE, plain(name)) and name != s.area]
        for name in [s.label] * (s.label in frame) if s.label else likely:
            words = frame[name].map(lambda cell: isinstance(cell, str) and not cell.isdecimal())
            if s.label or words.mean() > 0.9:
                named = frame[frame[name].notna()]
                return dict(zip(id_keys(named[s.area]), named[name].astype(str), strict=True))
    return {}


def _read_map(s: Settings, shared: Mapping[str, Any], own: Mapping[str, Any]) -> Any:
    given = {**shared, **own}
    options: dict[str, Any] = {key: str(given[key]) for key in ("layer", "member") if key in given}
    options |= {"encoding": str(own["encoding"])} if "encoding" in own else {}
    with files.naming(s.boundaries):
        shapes = files.lenient(read_boundaries, s.boundaries, options, shared.keys() - own.keys())
        return Areas.from_neighbors(shapes, id=s.area) if isinstance(shapes, dict) else shapes


def _with_ids(
    table: pd.DataFrame,
    s: Settings,
    others: dict[str, pd.DataFrame],
    options: Mapping[str, Mapping[str, Any]],
    ledger: Ledger,
) -> pd.DataFrame:
    """Give the table, and each of the `others`, whole ids in a column called `area`."""
    if not s.area and not others:
        return table
    if table.columns.str.contains("!!").sum() > table.shape[1] / 2:
        raise InputError(
            f"This is the table view of data.census.gov, with a column for each area, such as "
            f"{table.columns[1]!r}, and no ids. Take the ZIP download, which has GEO_ID."
        )
    old = {new: old for old, new in s.rename.items()}.get(s.area)
    if s.area not in table and old in table:
        table = table.assign(**{s.area: table[old]})
    require_choice(s.area, table.columns, "id column in the table:")
    if table[s.area].isna().all():
        raise InputError(f"{s.area} is blank in every row. Name the column of ids in `area`.")

    def found_in_others(ids: pd.Series) -> dict[str, tuple[pd.Series, str]]:
        found = {}
        for role, frame in others.items():
            file, column = Path(getattr(s, role)).name, options[role].get("id")
            if column and (column in frame or role in s.reading):
                require_choice(column, frame.columns, f"id column of {file}:")
                found[role] = frame[column], column
            else:
                found[role] = find_ids(frame, ids, s.area, file)
        return found

    found = None
    for parts, ids in built_ids(table).items():
        if parts[-1] != s.area:
            continue
        several = len(table[list(parts[:-1])].drop_duplicates()) > 1
        try:
            found = found_in_others(ids)
        except InputError:
            if several:
                raise
        if several or (found and all(column != s.area for _, column in found.values())):
            ledger.notes.append(f"The ids were built from {listing(parts)}.")
            table = table.assign(**{s.area: ids})
        else:
            found = None
    for role, (ids, column) in (found or found_in_others(table[s.area])).items():
        others[role] = others[role].assign(**{s.area: ids})
        if column != s.area:
            file = Path(getattr(s, role)).name
            ledger.notes.append(f"The ids of {s.area} were found under {column} in {file}.")
    return table


def _wide(
    table: pd.DataFrame, s: Settings, options: Mapping[str, Any], file: str, ledger: Ledger
) -> pd.DataFrame:
    if not s.area:
        return table
    notes: list[str] = []
    keys = [name for name in (s.area, s.time, *s.strata) if name in table]
    words = (name for name in table if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", s.where))
    keys += [name for name in words if name not in keys]  # so that `where` can still choose by them
    by = options.get("spread")
    wide = spread(table, keys, by if by in table or by != s.reading.get("spread") else None, notes)
    ledger.notes += [f"{file}: {note}" for note in notes]
    ledger.keep_notes_on(table.columns.difference(wide.columns))
    return wide


def _renamed(table: pd.DataFrame, rename: Mapping[str, str]) -> pd.DataFrame:
    for old, new in rename.items():
        require_choice(old, table.columns, "column in rename:")
        if new != old and new in table and table[new].equals(table[old]):
            table = table.drop(columns=new)
    table = table.rename(columns={old: str(new) for old, new in rename.items()})
    if table.columns.has_duplicates:
        raise InputError(
            f"rename makes two columns called {listing(table.columns[table.columns.duplicated()])}."
        )
    return table


def _require_one_partner(table: pd.DataFrame, s: Settings, file: str) -> None:
    if not (twice := table.index.duplicated(keep=False)).any():
        return
    example = table.loc[[table.index[twice][0]]]
    differ = [name for name in example if example[name].nunique(dropna=False) > 1]
    raise InputError(
        f"{file} has more than one row for {listing(table[s.area][twice].unique())}. "
        + (
            f"They differ in {listing(differ, 5)}: choose one row with `where`, or name the column "
            "of variables as `spread` in `reading`."
            if differ
            else "They are the same: remove the copies."
        )
    )


def _areas_only(
    table: pd.DataFrame, s: Settings, on_map: pd.Series | None, ledger: Ledger
) -> pd.DataFrame:
    name, blank = Path(s.table).name, table[s.area].isna().to_numpy()
    if (blank & _holds(table, s)).any() and (s.boundaries or s.second_table):
        raise InputError(
            f"{s.area} is blank in rows {listing(table.index[blank])}. Fill them in, or leave them "
            f'out with where "notna(`{s.area}`)".'
        )
    table = ledger.drop(table, blank & ~_holds(table, s), name, "as holding no id and no data")
    above = totals(table[s.area], None if on_map is None else id_keys(on_map))
    return ledger.drop(table, above, name, "as totals of other rows", 8)


def _query_totals(table: pd.DataFrame, s: Settings, ledger: Ledger) -> None:
    """With no map to say what an area is, a row may be a total that only its size gives away."""
    found = sorted(parents(set(id_keys(table[s.area])))) if s.area else []
    column = s.exposure or min(columns_of(read_formula(s.formula, table.columns).lhs))
    if column in table and len(table) >= 10:
        sizes = pd.to_numeric(table[column].astype(object), errors="coerce").reset_index(drop=True)
        if sizes.min() >= 0 and sizes.max() >= 0.499 * sizes.sum() > 0:
            at = sizes.idxmax()
            found.append(str(table[s.area].iloc[at]) if s.area else f"line {table.index[at]}")
    if found:
        ledger.warn(
            f"{listing(dict.fromkeys(found))} in {Path(s.table).name} may be totals of other rows, "
            "and were fitted. If so, leave them out with `where`."
        )


def _holds(table: pd.DataFrame, s: Settings) -> np.ndarray:
    """Which rows have an outcome that says something. No events among nobody do not."""
    left = sorted(columns_of(read_formula(s.formula, table.columns).lhs))
    for name in left:
        require_choice(name, table.columns, "column")
    holds = table[left].notna().all(axis=1)
    if s.exposure in table:
        events, people = (pd.to_numeric(table[c], errors="coerce") for c in (left[0], s.exposure))
        holds &= ~((people == 0) & ~(events > 0)) & ~(table[s.exposure].isna() & (events == 0))
    return holds.to_numpy(bool)


def _without_empty_rows(table: pd.DataFrame, s: Settings, ledger: Ledger) -> pd.DataFrame:
    """Such as a tract that is all water. A row that lacks only its outcome is predicted."""
    right = columns_of(read_formula(s.formula, table.columns).rhs)
    specs = [spec for name, spec in s.errors.items() if name in right]
    needed = right | {s.exposure, s.offset_share}
    needed |= {spec.get(key) for spec in specs for key in ("se", "moe", "base", "prediction_sd")}
    incomplete = table[[name for name in table if name in needed]].isna().any(axis=1).to_numpy()
    empty = incomplete & ~_holds(table, s)
    return ledger.drop(table, empty & ~empty.all(), Path(s.table).name, "as holding no data", 8)


def _with_polygons(shapes: pd.DataFrame, table: pd.DataFrame, s: Settings) -> pd.DataFrame:
    """Without the features that have no shape and no row."""
    hollow = (shapes.geometry.isna() | shapes.geometry.is_empty).to_numpy()
    return shapes[~hollow | id_keys(shapes[s.area]).isin(id_keys(table[s.area]))]
