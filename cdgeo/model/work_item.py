"""The things that a plan builds, and the one table of their kinds."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Geometries


class WorkKind(NamedTuple):
    """A kind of work item. `export/symbols.py` says how each is drawn."""

    label: str  # in tables and legends
    layer: str  # of design.gpkg
    id_prefix: str
    rate: str  # the field of `Prices` that prices one unit
    unit: Literal["m", "each"]
    # A road is driven on, a closure blocks the road that it stands on, and an obstacle blocks open ground.
    effect: Literal["road", "closure", "obstacle"]


# By the `kind` of works.csv, in construction order.
WORK_KINDS = {
    "road": WorkKind("road", "roads", "R", "road_m", "m", "road"),
    "closure": WorkKind("closure", "closures", "B", "closure", "each", "closure"),
    "gate": WorkKind("gate", "closures", "B", "gate", "each", "closure"),
    "barrier_line": WorkKind("barrier line", "barrier_lines", "L", "barrier_line_m", "m", "obstacle"),
}


@dataclass(frozen=True, eq=False)
class WorkItem:
    """One thing to build. `geometry` is in the site's local metres, and may have several parts."""

    kind: str  # a key of `WORK_KINDS`
    geometry: shapely.Geometry
    id: str = ""  # empty until `assign_ids`
    stage: int = 1
    keep: bool = False  # a later design must include it
    reason: str = ""  # why a closure was placed
    part_fields: tuple[Mapping[str, Any], ...] = ()  # for each part of a road: `oneway`, `separated`, ...

    @property
    def effect(self) -> str:
        """What the item does to a vehicle; see `WorkKind.effect`."""
        return WORK_KINDS[self.kind].effect


def select_items(items: Iterable[WorkItem], effect: str) -> list[WorkItem]:
    """Return those of `items` that have `effect`."""
    return [item for item in items if item.effect == effect]


def collect_geometries(items: Iterable[WorkItem], effect: str) -> Geometries:
    """Return the geometries of those of `items` that have `effect`."""
    return np.array([item.geometry for item in select_items(items, effect)], object)


def assign_ids(items: Iterable[WorkItem]) -> list[WorkItem]:
    """Return `items` with unique ids. An empty or repeated id becomes its kind's lowest free one."""
    items, assigned = list(items), dict[str, WorkItem]()
    reserved = {item.id for item in items}
    for item in items:
        item_id = item.id
        if not item_id or item_id in assigned:
            candidates = (f"{WORK_KINDS[item.kind].id_prefix}{number}" for number in itertools.count(1))
            item_id = next(text for text in candidates if text not in reserved and text not in assigned)
        assigned[item_id] = replace(item, id=item_id)
    return list(assigned.values())
