"""Sweep the secured warning time against price. The budgets share their trials and searches."""

from dataclasses import replace
from functools import partial

from cdgeo.api.sweep.checkpoint import Checkpoint, CheckpointKey
from cdgeo.api.sweep.searches import ProblemsByDetour, SweepPoint
from cdgeo.errors import CdgeoError, emit_warning
from cdgeo.model.costs import is_within_budget
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.pipeline import DesignResult, design_secured_plans
from cdgeo.optimization.preprocessing import PreprocessedProblem
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.secured.planner import LayoutSearch
from cdgeo.optimization.solve import make_budget_error
from cdgeo.parallel.runner import SearchOptions

BUILT_SITE_BUDGETS = ("0.25x", "0.5x", "0.75x", "1x", "1.5x", "2x", "3x")  # a small budget can gain much


def run_secured_sweep(
    problem: DesignProblem,
    problems_by_detour: ProblemsByDetour,
    budgets: list[float],
    checkpoint: Checkpoint,
    options: SearchOptions,
) -> dict[SweepPoint, DesignResult]:
    """Design a plan for each of `budgets` under each detour limit."""
    if checkpoint.layouts:
        emit_warning(f"Resuming: the checkpoint holds {len(checkpoint.layouts)} searches.")
    results: dict[SweepPoint, DesignResult] = {}
    budgets = _filter_feasible_budgets(budgets, next(iter(problems_by_detour.values())))

    def report_progress(stage: str = "", done: float = 0.0) -> bool | None:
        return options.progress("Sweeping", len(results) / len(problems_by_detour) / len(budgets))

    def search_cached(
        max_detour: float, goal: float, attempt: int, search: LayoutSearch
    ) -> RoadLayout | None:
        key = CheckpointKey(goal, max_detour, attempt)
        if key in checkpoint.layouts:
            return checkpoint.layouts[key]
        if (layout := search()) and not report_progress():  # a cancelled search is not stored
            checkpoint.add_layout(key, layout)
        return layout

    sweep_options = replace(options, progress=report_progress)
    for max_detour, preprocessed in sorted(problems_by_detour.items()):
        detour_problem = replace(problem, rules=preprocessed.rules)
        cache = partial(search_cached, max_detour)
        for result in design_secured_plans(detour_problem, preprocessed, budgets, sweep_options, cache):
            if report_progress():
                break
            results[SweepPoint(max_detour, result.budget)] = result
    if not results:
        raise CdgeoError("The sweep was stopped before any point was finished.")
    return results


def _filter_feasible_budgets(budgets: list[float], preprocessed: PreprocessedProblem) -> list[float]:
    """Return the `budgets` that can reach every destination, preceded by 0 if the existing roads do."""
    if preprocessed.existing_network and preprocessed.existing_network.is_destination_reachable.all():
        return [0.0, *budgets]
    min_cost, prices = preprocessed.min_cost_layout.cost, preprocessed.problem.prices
    if not is_within_budget(min_cost, budgets[-1]):
        raise make_budget_error(budgets[-1], min_cost, prices)
    for budget in budgets:
        if not is_within_budget(min_cost, budget):
            reason = make_budget_error(budget, min_cost, prices)
            emit_warning(f"The budget of {budget:,.0f} m is skipped. {reason}")
    return [budget for budget in budgets if is_within_budget(min_cost, budget)]
