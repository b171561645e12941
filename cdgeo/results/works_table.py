"""The schedule of works: each work item with its location, quantity, price and effect."""

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.assessment.assess import Assessment
from cdgeo.assessment.leave_one_out import LeaveOneOut
from cdgeo.model.work_item import WORK_KINDS, WorkItem
from cdgeo.network.model import NODE_TOLERANCE_M
from cdgeo.results.landmarks import LandmarkIndex
from cdgeo.site.messages import format_list

MAX_LISTED_TARGETS = 3  # in the description of a shared road
COLUMN_TYPES = {  # of works.csv
    **dict.fromkeys(["id", "kind", "where"], str),
    **{"quantity": float, "unit": str, "cost": float, "price": float, "stage": int, "without_s": float},
}


def build_works_table(
    assessment: Assessment, leave_one_out: LeaveOneOut, landmarks: LandmarkIndex
) -> gpd.GeoDataFrame:
    """Return a row of works.csv and a geometry for each work item, in construction order."""
    rows, items = [], assessment.work_items
    for item in items:
        location, cost = _describe_location(item, assessment, landmarks), assessment.compute_cost(item)
        quantity = assessment.measure_quantity(item), WORK_KINDS[item.kind].unit
        price = assessment.network.assumptions.prices.to_money(cost)
        where = location[0].upper() + location[1:]
        rows.append(
            (
                item.id,
                item.kind,
                where,
                *quantity,
                cost,
                price,
                item.stage,
                leave_one_out.measure_without(item),
            )
        )
    geometries = gpd.GeoSeries([item.geometry for item in items])
    return gpd.GeoDataFrame(rows, columns=list(COLUMN_TYPES), geometry=geometries).astype(COLUMN_TYPES)


def _describe_location(item: WorkItem, assessment: Assessment, landmarks: LandmarkIndex) -> str:
    if item.effect == "road" and item.id in assessment.road_ids:
        return _describe_road(item.id, assessment, landmarks)
    if item.effect == "closure":
        return landmarks.describe_road_position(item.geometry)
    if item.geometry.geom_type == "LineString":
        return landmarks.describe_barrier_line(item.geometry)
    return landmarks.describe_position(item.geometry.representative_point())


def _describe_road(road_id: str, assessment: Assessment, landmarks: LandmarkIndex) -> str:
    """Describe the endpoints of the new road `road_id`, and the targets that it serves."""
    measured, ids = assessment.measured, assessment.road_ids
    snapped, roads, edges = measured.snapped, measured.snapped.network, ids == road_id
    names = [*landmarks.start_names, *landmarks.target_names, *landmarks.place_names]
    terminal_names = dict(zip([*snapped.starts, *snapped.destination_nodes], names, strict=True))
    nodes, degrees = np.unique([roads.tail[edges], roads.head[edges]], return_counts=True)
    nodes = nodes[np.lexsort((measured.metrics.distance[nodes], degrees))]

    def describe_endpoint(node: int) -> str:
        point, is_incident = shapely.Point(roads.xy[node]), (roads.tail == node) | (roads.head == node)
        if node in terminal_names:
            return terminal_names[node]
        position = landmarks.describe_position(point)
        if (is_incident & ~roads.new).any():
            return landmarks.find_road_name(point, NODE_TOLERANCE_M) or f"the road {position}"
        first = next(item.id for item in assessment.work_items if item.id in ids[is_incident])
        return f"a fork {position}" if first == road_id else f"the end of {first}"

    first, last = map(describe_endpoint, np.resize(nodes, 2))  # a loop has one node
    is_served = measured.metrics.leads_to[:, edges].any(axis=1)
    served = [landmarks.target_names[row] for row in np.flatnonzero(is_served)]
    purpose = f", for {format_list(served, MAX_LISTED_TARGETS)}" if served and served != [last] else ""
    return f"from {first} to {last}{purpose}"
