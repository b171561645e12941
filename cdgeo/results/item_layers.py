"""The layers of closures and of obstacles, such as barrier lines."""

from collections.abc import Mapping, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd

from cdgeo.assessment.assess import Assessment
from cdgeo.assessment.leave_one_out import LeaveOneOut
from cdgeo.errors import emit_warning
from cdgeo.model.work_item import WORK_KINDS, select_items
from cdgeo.network.model import MAX_CLOSURE_GAP_M

_CLOSURE_TYPES = {
    "reason": str,
    "road": "string",
    "extra_m": float,
    "trip": "string",
    "kind": str,
    "id": "string",
    "keep": bool,
}
_OBSTACLE_TYPES = {"id": str, "stage": int, "length_m": float, "protects": str}


def build_closures_layer(assessment: Assessment) -> gpd.GeoDataFrame:
    """Return the new closures, each with its longest detour, and then the site's own."""
    roads, items = assessment.measured.snapped.network, select_items(assessment.work_items, "closure")
    extra_m, trips, _ = assessment.detours
    details = zip(
        items,
        roads.names[assessment.closure_edges],
        np.where(np.isfinite(extra_m), extra_m, np.nan),
        trips,
        strict=True,
    )
    rows = [
        (item.reason, *detail, "gate" if item.kind == "gate" else "fixed", item.id, item.keep, item.geometry)
        for item, *detail in details
    ]
    points = assessment.site.closures.geometry.to_numpy()
    point, edge = roads.find_edges_at(points)
    matched, first = np.unique(point, return_index=True)
    if len(matched) < len(points):
        emit_warning(
            f"Skipped {len(points) - len(matched)} of {len(points)} closures, "
            f"which are over {MAX_CLOSURE_GAP_M:g} m from any road."
        )
    for name, geometry in zip(roads.names[edge[first]], points[matched], strict=True):
        rows.append(("given", name, 0.0, None, "fixed", None, False, geometry))
    return _make_typed_layer(rows, _CLOSURE_TYPES)


def build_obstacle_layers(assessment: Assessment, leave_one_out: LeaveOneOut) -> dict[str, gpd.GeoDataFrame]:
    """Return the layer of each kind of obstacle by name, even if it is empty."""
    names = assessment.site.targets["name"]
    rows = {
        kind.layer: list[tuple[object, ...]]() for kind in WORK_KINDS.values() if kind.effect == "obstacle"
    }
    for item in select_items(assessment.work_items, "obstacle"):
        protected = ", ".join(names[leave_one_out.find_protected_targets(item)])
        rows[WORK_KINDS[item.kind].layer].append(
            (item.id, item.stage, item.geometry.length, protected, item.geometry)
        )
    return {layer: _make_typed_layer(layer_rows, _OBSTACLE_TYPES) for layer, layer_rows in rows.items()}


def _make_typed_layer(
    rows: Sequence[tuple[object, ...]], column_types: Mapping[str, object]
) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(pd.DataFrame(rows, columns=[*column_types, "geometry"]).astype(column_types))
