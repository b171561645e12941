"""Build the design problem from a site and its settings, and the plan from the pipeline's result."""

import math
from concurrent.futures import Executor
from typing import Any

import numpy as np

import cdgeo
from cdgeo import units
from cdgeo.api.plan import Plan
from cdgeo.api.settings import Settings
from cdgeo.arrays import Floats
from cdgeo.assessment.assess import Assessment
from cdgeo.errors import InputError, emit_warning
from cdgeo.model.objective import Objective, compute_required_distances
from cdgeo.model.secure_goal import NO_LINES
from cdgeo.model.vehicle import Vehicle
from cdgeo.network.gaps import warn_about_gaps
from cdgeo.optimization.pipeline import DesignResult
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.retrofit.verify import warn_separation_violations, warn_standoff_violations
from cdgeo.parallel.runner import SearchOptions
from cdgeo.progress import ProgressCallback
from cdgeo.results.layer_builder import build_plan_layers
from cdgeo.results.summary import Provenance
from cdgeo.site import Site
from cdgeo.site.local_grid import require_georeferenced
from cdgeo.site.terrain.rasters import read_terrain

GOAL_MARGIN = 1e-4  # relative margin on the goal, so that it is also met when measured in another CRS
DEFAULT_WARNING_TIME_S = 15.0  # if none is requested; only weights road against off-road time for --vehicle


def build_problem(site: Site, settings: Settings) -> DesignProblem:
    """Read the rasters and compute the target weights. Raise InputError if `settings` do not fit `site`."""
    check_site(site)
    if not settings.new_roads and site.roads.empty:
        raise InputError("--no-new-roads only closes roads, and this site has none. Add them with --roads.")
    if settings.out_crs not in (None, site.output_crs):
        require_georeferenced(site.output_crs, "--out-crs")
    required_distances, vehicle = resolve_required_distances(site, settings), _build_vehicle(site, settings)
    goal_m = math.inf if settings.warning is None else required_distances.max() * (1 + GOAL_MARGIN)
    is_secured, warning = settings.aim == "secured", settings.warning
    return DesignProblem(
        site=site,
        terrain=read_terrain(site, dem=settings.dem, cost_raster=settings.cost_raster, mask=settings.mask),
        target_weights=required_distances / required_distances.max(),
        vehicle=vehicle,
        objective=Objective.from_name("both" if is_secured else settings.aim, vehicle.speed_ratio, goal_m),
        optimizes_secured=is_secured,
        prices=settings.effective_prices,
        secure_goal=NO_LINES if settings.command == "sweep" else settings.secure,
        rules=settings.rules,
        reuse_cost=settings.reuse_cost,
        method=settings.method,
        cell_size_m=settings.cell,
        mesh_pattern=settings.mesh,
        tuning=settings.tuning,
        allow_new_roads=settings.new_roads,
        allow_split=settings.may_split,
        movable_doors=settings.movable_doors,
        min_warning_distance_m=warning if settings.vehicle and isinstance(warning, float) else 0.0,
    )


def check_site(site: object) -> None:
    """Raise InputError unless `site` is a Site."""
    if not isinstance(site, Site):
        raise InputError(
            f"The site must be a cdgeo.Site, not a {type(site).__name__}. Make one with "
            "cdgeo.read_site(path), or with cdgeo.Site(boundary=..., starts=..., targets=...)."
        )


def resolve_required_distances(site: Site, settings: Settings) -> Floats:
    """Return each target's required warning distance in metres. Warn if a `response_s` is imputed."""
    response_s = site.targets["response_s"].to_numpy(float)
    is_missing = np.isnan(response_s)
    if settings.warning is None and is_missing.any() and not is_missing.all():
        names = ", ".join(map(repr, site.targets["name"][is_missing][:5]))
        emit_warning(
            f"{is_missing.sum()} of {len(is_missing)} targets have no response_s ({names}), "
            f"so each defaults to the maximum of the others, {np.nanmax(response_s):g} s."
        )
    vehicle, warning = _build_vehicle(site, settings), settings.warning
    if vehicle.uses_max_acceleration and warning is not None:
        warning = vehicle.to_metres(_resolve_warning_time(settings))
    return compute_required_distances(response_s, vehicle, warning)


def _build_vehicle(site: Site, settings: Settings) -> Vehicle:
    """Return the vehicle model that converts warning distance to warning time."""
    if settings.vehicle is None:
        return settings.constant_speed_vehicle
    times_s = [_resolve_warning_time(settings), *site.targets["response_s"].to_numpy(float)]
    max_warning_time_s = float(np.nanmax(times_s)) or DEFAULT_WARNING_TIME_S
    return settings.constant_speed_vehicle.with_max_acceleration(settings.vehicle, max_warning_time_s)


def _resolve_warning_time(settings: Settings) -> float:
    """Return `settings.warning` in seconds for `settings.vehicle`. A distance assumes a straight road."""
    assert settings.vehicle
    if isinstance(settings.warning, str):
        return units.parse_duration(settings.warning)
    return settings.vehicle.compute_travel_time(settings.warning or 0.0, settings.speed)


def build_search_options(
    settings: Settings, executor: Executor | None, progress: ProgressCallback
) -> SearchOptions:
    """Return the seed, restart count, time limit, executor and progress callback for a search."""
    return SearchOptions(settings.seed, settings.restarts, settings.time_limit, executor, progress)


def build_plan(assessment: Assessment, provenance: Provenance, settings: Settings) -> Plan:
    """Return the `Plan` that presents `assessment`."""
    layers = build_plan_layers(assessment, provenance, settings.out_crs or assessment.site.output_crs)
    layers.summary["given_options"] = sorted(settings.given)
    return Plan(layers)


def build_design_plan(result: DesignResult, settings: Settings, stopped_early: bool | None = None) -> Plan:
    """Return the `Plan` for `result`. For a retrofit, warn about gaps, separation and standoff."""
    candidate = result.candidate
    if candidate.closure_problem:
        warn_about_gaps(candidate.problem.site, candidate.measured.snapped)
        warn_separation_violations(candidate)
        warn_standoff_violations(candidate)
    recorded = record_settings(settings, candidate.site)
    provenance = Provenance(
        candidate.problem, settings.command, recorded, result.goals_s, stopped_early, result
    )
    return build_plan(result.assessment, provenance, settings)


def record_settings(settings: Settings, site: Site) -> dict[str, Any]:
    """Return the summary's `settings`: all that is needed to repeat the run."""
    return {"version": cdgeo.__version__, "source": site.source, **settings.to_dict()}
