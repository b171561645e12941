"""Assess a site's existing roads, or a plan."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from cdgeo import units
from cdgeo.api.plan import Plan
from cdgeo.api.problem import build_plan, build_problem, check_site, record_settings
from cdgeo.api.settings import Settings, read_settings
from cdgeo.assessment.assess import Assessment, assess
from cdgeo.assessment.trips import is_on_response_route
from cdgeo.errors import InputError, emit_warning
from cdgeo.export.text import format_seconds
from cdgeo.model.work_item import select_items
from cdgeo.network.gaps import warn_about_gaps
from cdgeo.optimization.plan_barriers import secure_plan
from cdgeo.optimization.preprocessing import resolve_rules
from cdgeo.optimization.retrofit.violations import find_all_violations
from cdgeo.optimization.rules import RoadRules, get_explicit_rules
from cdgeo.option import document_options, list_options
from cdgeo.progress import ProgressCallback, StopLatch, ignore_progress
from cdgeo.results.summary import Provenance
from cdgeo.site import Site
from cdgeo.site.local_grid import format_location
from cdgeo.site.terrain.rasters import RasterPaths
from cdgeo.storage.open import SavedPlan, open_plan

ENTRY_POINT_THRESHOLD = 0.95  # warn if another entry point gives less than this fraction of the off-road time
MIN_REPORTED_CHANGE = (
    0.02  # of a saved plan's secured warning time; less is within the measurement's accuracy
)


@document_options(list_options(Settings, "evaluate"))
def evaluate(
    site: Site,
    *,
    tolerance: units.Quantity | None = None,
    speed: units.Quantity | None = None,
    offroad_speed: units.Quantity | None = None,
    dem: RasterPaths = None,
    out_crs: Any = None,
    progress: ProgressCallback = ignore_progress,
    **options: Any,
) -> Plan:
    """Evaluate the existing roads of `site`, with its closures applied.

    Roads are two-way unless marked `oneway`. A point is ambiguous if another target can be reached from it
    without returning to a point that every route to it has passed. Each target's unique distance is the
    shortest road distance to it from an ambiguous point or a start. Vehicles enter only at the starts; for
    the summary's `cd_all_entrances_m` they enter on every road that crosses the boundary.

    Roads whose `status` is "new" are work items, as are the closures and barrier lines of a saved plan. They
    are priced, and `violations` locates where they violate `rules`. A saved plan keeps the options that were
    given for it, unless they are given here, and gains barrier lines only if `secure` is given.

    Parameters
    ----------
    site
        A site with roads. Its starts and targets are snapped to the nearest road; `gap_m` is the distance.
    progress
        As for `design`. If it returns True, the barrier lines found so far are returned.
    {options}

    Returns
    -------
    Plan
        Its `cost` is that of building these roads as new, and its `ceiling` is None. Detours are multiples of
        the straight-line distance from the nearest start.

    Raises
    ------
    InputError
        If `site` has no roads, or a target is unreachable from every start.
    """
    options |= {
        "tolerance": tolerance,
        "speed": speed,
        "offroad_speed": offroad_speed,
        "dem": dem,
        "out_crs": out_crs,
    }
    read_settings("evaluate", options)  # before any file is read
    check_site(site)
    saved = open_plan(site)
    settings = _inherit_settings(saved, options)
    problem = build_problem(saved.site, settings)
    assumptions = problem.assumptions._replace(
        counts_entry_points=saved.counts_entry_points, tolerance_m=settings.tolerance
    )
    assessment = _with_gates(assess(saved.site, saved.work_items, assumptions), saved.untyped_closure_ids)
    snapped, stop_latch, violations = assessment.measured.snapped, StopLatch(progress), None
    warn_about_gaps(saved.site, snapped)
    _warn_about_entry_points(assessment)
    if snapped.network.new.any():
        xy = snapped.network.xy
        problem = replace(problem, rules=resolve_rules(problem, xy[snapped.start_nodes], xy[snapped.targets]))
        violations = find_all_violations(problem, assessment.measured)
    secured_s = float(assessment.secured_s.min())
    assessment, goals_s = secure_plan(problem, assessment, stop_latch)
    if stop_latch.stopped:
        emit_warning("The search for barrier lines was stopped early. These are the lines found so far.")
    recorded = record_settings(settings, site)
    provenance = Provenance(problem, "evaluate", recorded, goals_s, stop_latch.stopped, violations=violations)
    plan = build_plan(assessment, provenance, settings)
    if descriptions := plan.summary.get("violations"):
        suffix = f" The layer `violations` has {len(descriptions) - 1} more." if len(descriptions) > 1 else ""
        emit_warning(f"The proposal violates a road rule: {descriptions[0]}{suffix}")
    if saved.secured_s is not None and not np.isclose(secured_s, saved.secured_s, MIN_REPORTED_CHANGE, 0.05):
        plan.summary["saved_secured_s"] = saved.secured_s
        emit_warning(
            f"{site.source['path']} was saved with a secured warning time of "
            f"{format_seconds(saved.secured_s)}. As it now stands, under the present assumptions, it has "
            f"{format_seconds(secured_s)}."
        )
    return plan


def _inherit_settings(saved: SavedPlan, options: dict[str, Any]) -> Settings:
    """Return the settings for `options`, with those of `saved` in place of any that are not given."""
    given = {name: value for name, value in options.items() if value is not None or name == "secure"}
    inherited = saved.resolve_options(excluded=given.keys() - {"rules"})
    for name, value in inherited.items():
        try:
            inherited[name] = RoadRules(**value) if name == "rules" else value
            list_options(Settings)[name].kind.parse(inherited[name], name)
        except (InputError, TypeError) as error:
            raise InputError(f"{saved.source} is damaged: `{name}` is {value!r}. {error}") from error
    if "rules" in inherited and "rules" in given:
        given["rules"] = RoadRules(
            **get_explicit_rules(inherited["rules"]) | get_explicit_rules(given["rules"])
        )
    return read_settings("evaluate", inherited | given)


def _with_gates(assessment: Assessment, closure_ids: set[str]) -> Assessment:
    """Make gates of those closures in `closure_ids` that are on a route of the response force."""
    measured, closures = assessment.measured, select_items(assessment.work_items, "closure")
    is_gate = is_on_response_route(
        assessment.site, measured.snapped, assessment.is_newly_closed, measured.profile.length
    )
    gate_ids = closure_ids & {
        item.id for item, edge in zip(closures, assessment.closure_edges, strict=True) if is_gate[edge]
    }
    items = [replace(item, kind="gate") if item.id in gate_ids else item for item in assessment.work_items]
    return replace(assessment, work_items=items)


def _warn_about_entry_points(assessment: Assessment) -> None:
    """Warn about the entry point with the minimum off-road time, if it is well below the reported one."""
    if assessment.network.assumptions.counts_entry_points or not len(assessment.entry_nodes):
        return
    site, reported_s = assessment.site, assessment.network.offroad.warning_time_s
    offroad = assessment.with_entry_nodes(assessment.entry_nodes).offroad
    if len(faster_rows := np.flatnonzero(offroad.warning_time_s < ENTRY_POINT_THRESHOLD * reported_s)):
        row = faster_rows[offroad.warning_time_s[faster_rows].argmin()]
        location = format_location(shapely.get_point(offroad.shortcuts[row], 0), site.crs, site.output_crs)
        emit_warning(
            "The metrics assume that vehicles enter only at the starts. One that uses another entry point, "
            f"and bypasses any closure, reaches {site.targets['name'].iloc[row]!r} in "
            f"{offroad.warning_time_s[row]:.1f} s, not {reported_s[row]:.1f} s, from {location}."
        )
