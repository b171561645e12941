"""One road design pass: optimize closures, optimize new roads, and select the better plan."""

from typing import NamedTuple

from cdgeo.errors import NoLayoutError, emit_warning
from cdgeo.network.snapping import snap_site
from cdgeo.optimization.candidate import CandidatePlan
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.preprocessing import PreprocessedProblem
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.refine import refine_plan, reroute_around_side_roads
from cdgeo.optimization.retrofit.closures import ExistingNetwork, optimize_closures
from cdgeo.optimization.retrofit.new_roads import build_initial_layout, build_plan, select_best_plan
from cdgeo.optimization.solve import optimize_layout
from cdgeo.parallel.runner import SearchOptions

AUXILIARY_TIME_FRACTION = 0.1  # of the time limit, for each search before and after the main one


class RoadDesignResult(NamedTuple):
    """The best plan of a design pass, and the inputs of its sensitivity analysis."""

    best: CandidatePlan
    new_roads_plan: CandidatePlan | None  # the best plan with new roads
    preprocessed: PreprocessedProblem | None
    existing_network: ExistingNetwork | None


def design_roads(
    problem: DesignProblem,
    preprocessed: PreprocessedProblem | None,
    options: SearchOptions,
    layout: RoadLayout | None,
    *,
    run_search: bool,
) -> RoadDesignResult:
    """Optimize roads and closures. If `run_search`, `layout` is the warm start; otherwise it is final."""
    auxiliary = options.scale_time_limit(AUXILIARY_TIME_FRACTION) if problem.allow_new_roads else options
    snapped = preprocessed.existing_network if preprocessed else snap_site(problem.site)

    # Optimize closures on the existing network: the baseline for new roads.
    existing = optimize_closures(problem, snapped, auxiliary)
    closures_plan = existing and existing.closures_plan

    # Optimize new roads, merge them with the existing network, and measure the result.
    if preprocessed and run_search:
        try:
            initial = layout or build_initial_layout(preprocessed, closures_plan)
            layout = optimize_layout(preprocessed, problem.budget, options, problem.objective, initial)
        except NoLayoutError as error:
            if snapped is None:
                raise
            if closures_plan:
                emit_warning(f"The plan contains only closures, because no new road is feasible. {error}")
            layout = None
    new_roads_plan = None
    if preprocessed and layout:
        new_roads_plan = build_plan(problem, problem.objective, preprocessed, layout, auxiliary)
    if preprocessed and new_roads_plan:
        new_roads_plan, preprocessed = reroute_around_side_roads(new_roads_plan, preprocessed, auxiliary)
        new_roads_plan = refine_plan(new_roads_plan, preprocessed, auxiliary)
    best = select_best_plan(problem, snapped, new_roads_plan, closures_plan)
    if best is closures_plan:
        refined_plan = refine_plan(best, preprocessed, auxiliary)
        best = select_best_plan(problem, snapped, new_roads_plan, refined_plan)
    return RoadDesignResult(best, new_roads_plan, preprocessed, existing)
