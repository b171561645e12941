"""Build the `PlanLayers` of an assessed plan."""

from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from cdgeo.arrays import Floats, Geometries
from cdgeo.assessment.assess import Assessment
from cdgeo.assessment.leave_one_out import LeaveOneOut
from cdgeo.assessment.neighbours import list_dependent_buildings
from cdgeo.assessment.vehicle_dynamics.speed_profiles import SpeedProfileSet, compute_speed_profiles
from cdgeo.network.model import NODE_TOLERANCE_M
from cdgeo.network.snapping import build_endpoint_fields, get_snap_points
from cdgeo.results.item_layers import build_closures_layer, build_obstacle_layers
from cdgeo.results.landmarks import LandmarkIndex
from cdgeo.results.layers import PlanLayers, compute_geometry_digest
from cdgeo.results.map_annotations import build_display_names, build_entry_points_layer, build_trips_layer
from cdgeo.results.relief import generate_contours, sample_elevation_profile
from cdgeo.results.speed_profiles import build_dynamics_fields, build_speeds_layer
from cdgeo.results.summary import Provenance, build_summary
from cdgeo.results.violations import build_violations_layer
from cdgeo.results.works_table import build_works_table


def build_plan_layers(assessment: Assessment, provenance: Provenance, crs: CRS) -> PlanLayers:
    """Return the output layers of `assessment`, projected to `crs`."""
    site, measured, offroad = assessment.site, assessment.measured, assessment.network.offroad
    problem, design, violations = provenance.problem, provenance.design, provenance.violations
    names, elevation = site.targets["name"].tolist(), problem.terrain.elevation
    landmarks, leave_one_out = LandmarkIndex(site, measured.snapped.network), LeaveOneOut(assessment)
    groups, group_index = measured.group_edges_by_targets()
    served = [groups[index] for index in group_index.tolist()]
    junction_nodes, revealed_at = measured.find_junctions()
    revealed = [
        ", ".join(name for name, index in zip(names, revealed_at, strict=True) if index == row)
        for row in range(len(junction_nodes))
    ]
    profiles = compute_speed_profiles(measured, problem.terrain, problem.vehicle, problem.rules.width)
    buildings = site.targets.loc[site.targets.area > 0, ["name", "geometry"]]
    buildings = buildings.assign(drivable=False, outline_of=buildings["name"])
    closures = build_closures_layer(assessment)
    has_closures = len(closures) or (design and provenance.describes_existing_roads)
    roads = _build_roads_layer(
        assessment, provenance, [", ".join(names[row] for row in rows) for rows in served]
    )
    origins = list(map(landmarks.describe_road_position, shapely.get_point(offroad.shortcuts, 0)))
    obstacle_layers = build_obstacle_layers(assessment, leave_one_out)
    frames = obstacle_layers | {
        "roads": roads.assign(closed=measured.snapped.closed) if has_closures else roads,
        "targets": _build_targets_layer(assessment, provenance, profiles),
        "starts": _build_starts_layer(assessment, provenance),
        "junctions": _make_layer(
            shapely.points(measured.snapped.network.xy[junction_nodes]),
            reveals=pd.Series(revealed, dtype=str),
        ),
        "shortcuts": _make_layer(
            offroad.shortcuts, target=names, offroad_s=offroad.warning_time_s, begins=origins
        ),
        "speeds": build_speeds_layer(profiles, names),
        "containment": _make_layer(
            offroad.containment,
            offroad_s=offroad.containment_time_s,
            length_m=shapely.length(offroad.containment),
        ),
        "perimeter": _make_layer(assessment.perimeter, length_m=shapely.length(assessment.perimeter)),
        "boundary": site.boundary,
        "exclusions": pd.concat([site.exclusions.assign(outline_of=""), buildings], ignore_index=True),
        "costly": site.costly if len(site.costly) else None,
        "places": _build_places_layer(assessment) if len(site.places) else None,
        "doors": site.doors if len(site.doors) else None,
        "ways_in": build_entry_points_layer(assessment, landmarks),
        "trips": build_trips_layer(assessment),
        "closures": closures if has_closures else None,
        "violations": None
        if violations is None
        else build_violations_layer(assessment, violations, problem.rules, landmarks),
        "baseline": None
        if design is None or (lines := design.baseline_lines) is None
        else _make_layer(lines),
        "contours": elevation and generate_contours(elevation, site.boundary.union_all()),
        "work_items": build_works_table(assessment, leave_one_out, landmarks),
    }
    projected = {
        name: frame.set_crs(site.crs).to_crs(crs) for name, frame in frames.items() if frame is not None
    }
    other_work_layers = {name: projected.pop(name) for name in obstacle_layers if name != "barrier_lines"}
    layers = PlanLayers(
        **projected,
        other_work_layers={name: frame for name, frame in other_work_layers.items() if len(frame)},
        summary=build_summary(assessment, provenance, frames),
        reader_names=build_display_names(site, landmarks),
        served=served,
        routes=measured.trace_routes(),
        revealed_at=revealed_at,
    )
    digest = compute_geometry_digest(layers.get_exported_frames())
    layers.summary.update({"digest": digest, "reader_names": layers.reader_names})
    if elevation is None:
        return layers
    rows = np.flatnonzero(measured.snapped.network.new).tolist()
    return replace(
        layers, heights={row: sample_elevation_profile(elevation, roads.geometry[row]) for row in rows}
    )


def _make_layer(geometries: Geometries, **fields: Any) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(fields, geometry=gpd.GeoSeries(geometries))


def _build_roads_layer(assessment: Assessment, provenance: Provenance, serves: list[str]) -> gpd.GeoDataFrame:
    measured, network, design = assessment.measured, assessment.measured.snapped.network, provenance.design
    kind = np.where(measured.metrics.leads_to.any(axis=0), "shared", "other")
    fields = {
        "kind": np.where(measured.metrics.is_dedicated, "private", kind),
        "serves": np.array(serves, object),
        "length_m": measured.profile.length,
        "cost": measured.profile.cost,  # an evaluation gives the cost of building every road as new
    }
    if design:
        fields["cost"] = np.where(network.new, measured.profile.cost, np.nan_to_num(design.reuse_costs))
    if design or network.new.any() or len(assessment.network.closure_points):
        fields["id"] = ids = pd.Series(assessment.road_ids, dtype="string")
        fields["status"] = np.where(network.new, "new", "existing")
        fields["keep"] = ids.isin([item.id for item in assessment.work_items if item.keep])
    if measured.has_elevation:
        fields["grade"] = measured.profile.grade
    if provenance.describes_existing_roads:
        fields["name"] = pd.Series(network.names, dtype="string")
        fields |= {flag: getattr(network, flag) for flag in ("oneway", "separated", "keep_open", "car_park")}
        fields["class"] = pd.Series(network.classes, dtype="string")
        fields |= build_endpoint_fields(assessment.site, measured)
    return _make_layer(measured.orient_lines_outward(), **fields)


def _build_places_layer(assessment: Assessment) -> gpd.GeoDataFrame:
    site, measured = assessment.site, assessment.measured
    return site.places.drop(columns="snap_point", errors="ignore").assign(
        route_m=measured.metrics.distance[measured.snapped.places],
        gap_m=measured.snapped.destination_gaps[len(site.targets) :],
    )


def _build_targets_layer(
    assessment: Assessment, provenance: Provenance, profiles: list[SpeedProfileSet]
) -> gpd.GeoDataFrame:
    targets, measured, design = assessment.site.targets, assessment.measured, provenance.design
    snapped, route_m = measured.snapped, measured.metrics.route_length_m
    shortest_m = design.shortest_route_m if design else snapped.compute_euclidean_distances()
    fields = {
        "name": targets["name"],
        "unique_m": measured.metrics.warning_distance_m,
        "warning_s": assessment.network.on_road_s,
        "offroad_s": assessment.network.offroad.warning_time_s,
        "secured_s": assessment.secured_s,
        "route_m": route_m,
        "detour": np.maximum(route_m / np.maximum(shortest_m, 1e-9), 1),
        "pass_m": measured.compute_passing_distances(targets.geometry.to_numpy()),
        **build_dynamics_fields(profiles, provenance.problem.vehicle),
    }
    if provenance.problem.secure_goal.amount or provenance.problem.optimizes_secured:
        fields["goal_s"] = provenance.goals_s
    if targets["response_s"].notna().any():
        fields["response_s"] = targets["response_s"]
        fields["margin_s"] = fields["warning_s"] - targets["response_s"]
    if provenance.describes_existing_roads:
        fields["gap_m"] = snapped.destination_gaps[: len(targets)]
        fields["also_serves"] = list_dependent_buildings(assessment.site, measured)
    points = shapely.points(snapped.network.xy[snapped.targets])
    return _make_layer(points, **fields, **_compute_gap_fields(targets, points))


def _build_starts_layer(assessment: Assessment, provenance: Provenance) -> gpd.GeoDataFrame:
    starts, snapped = assessment.site.starts, assessment.measured.snapped
    fields = {column: starts[column] for column in ("name", "responder") if column in starts}
    if provenance.describes_existing_roads:
        fields["gap_m"] = snapped.start_gaps
    points = np.where(
        snapped.starts >= 0, shapely.points(snapped.network.xy[snapped.starts]), get_snap_points(starts)
    )
    points = np.where(shapely.is_missing(points), starts.geometry, points)
    return _make_layer(points, **fields, **_compute_gap_fields(starts, points))


def _compute_gap_fields(features: gpd.GeoDataFrame, points: Geometries) -> dict[str, Floats]:
    """Return the offsets from `points` to those of `features` that are points, to restore them on reading."""
    offsets = shapely.get_coordinates(features.centroid) - shapely.get_coordinates(points)
    offsets[features.area > 0] = 0.0
    return (
        {"gap_x_m": offsets[:, 0], "gap_y_m": offsets[:, 1]} if abs(offsets).max() > NODE_TOLERANCE_M else {}
    )
