"""Start a design from a saved plan: its routes are the initial solution, and its kept items are fixed."""

import os
from dataclasses import replace

import geopandas as gpd
import numpy as np
import shapely

from cdgeo.api.corners import extract_routes
from cdgeo.api.plan import Plan
from cdgeo.errors import InputError, emit_warning, suppress_warnings
from cdgeo.export.gis.geopackage import create_temporary_directory, serialize_design_geopackage
from cdgeo.export.output_directory import resolve_plan_path
from cdgeo.model.work_item import WORK_KINDS, WorkItem, collect_geometries, select_items
from cdgeo.network.measured import measure_network
from cdgeo.network.model import TOLERANCE_M, is_coincident
from cdgeo.network.snapped_network import SnappedNetwork
from cdgeo.network.snapping import drop_snap_points, snap_site
from cdgeo.network.work_items import snap_work_items, with_work_items
from cdgeo.optimization.pipeline import DesignResult
from cdgeo.optimization.preprocessing import resolve_rules
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.retrofit.violations import find_geometry_violations
from cdgeo.results.landmarks import LandmarkIndex
from cdgeo.results.violations import describe_violation
from cdgeo.site import Site, read_site
from cdgeo.site.model import with_layers
from cdgeo.storage.open import open_plan

# The maximum distance from a target to its road's end in the plan. An existing road may end this far away.
TARGET_MATCH_DISTANCE_M = 50.0

PlanSource = Plan | str | os.PathLike[str]


def read_plan(source: PlanSource) -> Site:
    """Read a `Plan`, a design.gpkg or its directory as a site."""
    if isinstance(source, Plan):
        with create_temporary_directory() as temporary_directory, suppress_warnings():
            (temporary_directory / "design.gpkg").write_bytes(serialize_design_geopackage(source.layers))
            return with_layers(read_site(temporary_directory / "design.gpkg"), plan_path=None)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A plan must be a cdgeo.Plan or the path of its output directory, not {source!r}.")
    return read_site(resolve_plan_path(source))


def apply_warm_start(problem: DesignProblem, source: PlanSource) -> DesignProblem:
    """Return `problem` with the routes and kept items of `source`. Raise InputError if they do not fit."""
    site, name = (
        _get_unbuilt_site(problem.site),
        "the earlier plan" if isinstance(source, Plan) else os.fspath(source),
    )
    items = _load_work_items(source, site, name)
    kept_items = tuple(item for item in items if item.keep)
    problem = replace(
        problem, site=site, kept_items=kept_items, reuse_cost=problem.reuse_cost * (not site.roads.empty)
    )
    snapped, routes = snap_work_items(site, items)[0], None
    _check_kept_items(problem, snapped, name)
    if snapped.is_destination_reachable.all():
        routes = extract_routes(measure_network(snapped, problem.terrain), problem.kept_roads)
    else:
        emit_warning(f"The roads of {name} do not reach every destination, so only its kept items are used.")
    cost = problem.terrain.measure_lines(problem.kept_roads).cost.sum() if len(problem.kept_roads) else 0.0
    for closure in select_items(kept_items, "closure") if problem.optimizes_secured else ():
        cost += getattr(problem.prices, WORK_KINDS[closure.kind].rate) / problem.prices.road_m
    built_site = with_work_items(site, kept_items, keep_open=True)
    return replace(problem, site=built_site, warm_start_routes=routes, committed_cost=cost)


def finish_warm_start(result: DesignResult, site: Site) -> DesignResult:
    """Warn about the kept roads of `result`, and make `site` without the kept items its baseline."""
    problem, measured = result.candidate.problem, result.assessment.measured
    roads, site = measured.snapped.network, _get_unbuilt_site(site)
    if not problem.kept_items:
        return result
    if (
        is_coincident(roads.lines, problem.kept_roads)
        & ~measured.find_route_edges(measured.snapped.destination_nodes)
    ).any():
        emit_warning("Part of the kept road is on no route. It is still listed and priced.")
    for violation in find_geometry_violations(problem, measured.snapped, roads.new):
        if violation.rule == "min_radius":  # the search may turn at the end of any existing or kept road
            description = describe_violation(violation, problem.rules, LandmarkIndex(site, roads))
            emit_warning(
                f"Where it leaves a kept road, a new road {description}. Round it, or keep the next road too."
            )
    existing, snapped = None, None if site.roads.empty else snap_site(site)
    if snapped and result.existing_network and snapped.is_destination_reachable.all():
        existing = result.existing_network._replace(measured=measure_network(snapped, problem.terrain))
    return replace(result, existing_network=existing)


def _get_unbuilt_site(site: Site) -> Site:
    saved = open_plan(site)
    return drop_snap_points(saved.site) if saved.work_items else site


def _load_work_items(source: PlanSource, site: Site, name: str) -> list[WorkItem]:
    """Return the roads and closures of `source` in the CRS of `site`, if it is a plan for `site`."""
    plan = open_plan(read_plan(source))
    targets = plan.site.targets.to_crs(site.crs)
    is_match = shapely.dwithin(
        targets.geometry.to_numpy()[:, None], site.targets.geometry.to_numpy(), TARGET_MATCH_DISTANCE_M
    )
    if not is_match.any():
        raise InputError(
            f"Cannot start from {name}, which is a plan for another site: none of its targets, such as "
            f"{targets['name'][0]!r}, is at a target of {site.name}."
        )
    if not (is_match.any(axis=0).all() and is_match.any(axis=1).all()):
        emit_warning(f"The targets of {name} differ from those of {site.name}. The site's targets are used.")
    items = [item for item in plan.work_items if item.effect != "obstacle"]
    if plan.site.roads.empty and not select_items(items, "road"):
        raise InputError(
            f"Cannot start from {name}, which has no roads. Give a design.gpkg that cdgeo wrote."
        )
    if site.roads.empty and not plan.site.roads.empty:
        raise InputError(f"{name} uses existing roads, but {site.name} has none. Add them with --roads.")
    geometries = gpd.GeoSeries([item.geometry for item in items], crs=plan.site.crs).to_crs(site.crs)
    return [replace(item, geometry=geometry) for item, geometry in zip(items, geometries, strict=True)]


def _check_kept_items(problem: DesignProblem, snapped: SnappedNetwork, name: str) -> None:
    """Raise InputError for a kept road that violates a rule, or a kept closure that is not on a road."""
    network, kept_roads = snapped.network, select_items(problem.kept_items, "road")
    landmarks = LandmarkIndex(problem.site, network)
    rules = resolve_rules(problem, network.xy[snapped.start_nodes], network.xy[snapped.targets])
    is_kept = network.new & is_coincident(network.lines, problem.kept_roads)
    for violation in find_geometry_violations(replace(problem, rules=rules), snapped, is_kept)[:1]:
        road = kept_roads[np.argmin(violation.location.distance(collect_geometries(kept_roads, "road")))]
        raise InputError(
            f"The kept road {road.id} of {name} {describe_violation(violation, rules, landmarks)}. "
            f"Redraw it, clear its `keep`, or change --{violation.rule.replace('_', '-')}."
        )
    lines = shapely.MultiLineString([*problem.site.roads.geometry, *problem.kept_roads])
    for closure in select_items(problem.kept_items, "closure"):
        if not closure.geometry.dwithin(lines, TOLERANCE_M):
            raise InputError(
                f"The kept closure {closure.id} of {name} is on no road, "
                f"{landmarks.describe_position(closure.geometry)}. Move it, or clear its `keep`."
            )
