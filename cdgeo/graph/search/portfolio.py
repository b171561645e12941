"""The method "auto": a run of Reattachment, runs of annealing, and Reattachment on the best of them."""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from itertools import count

from cdgeo.graph.bounds.steiner import build_steiner_seed
from cdgeo.graph.bounds.upper_bound import UpperBound, solve_upper_bound
from cdgeo.graph.core.problem import GraphProblem, UnreachableTargetError
from cdgeo.graph.core.tree import Tree, extract_tree
from cdgeo.graph.search.annealing.annealer import (
    COOL_SCHEDULE,
    HOT_SCHEDULE,
    LARGE_GRAPH_STOP_RATIO,
    STOP_RATIO,
    run_annealing,
)
from cdgeo.graph.search.exact import TooManyTreesError, estimate_log_tree_count, find_optimal_tree
from cdgeo.graph.search.job import SearchJob, SearchResult
from cdgeo.parallel.runner import StoppingCriterion, TaskRunner

Task = Callable[[], list[Tree]]

TINY_LOG_TREE_COUNT, TINY_MAX_STEPS = 30, 3_000_000
"""On graphs up to about 5 × 5, the exact method is tried first with a low step limit."""


def get_default_run_count(problem: GraphProblem) -> int:
    """Return the number of annealing runs. It does not depend on the number of cores."""
    return 6 if problem.is_small else 4


def run_portfolio(job: SearchJob, runner: TaskRunner) -> SearchResult:
    """Run all methods. The result is no worse than one Reattachment run from the seed tree."""
    problem = job.problem
    initial_tree = job.build_initial_tree(0)
    if estimate_log_tree_count(problem) <= TINY_LOG_TREE_COUNT:
        with suppress(TooManyTreesError):
            optimal_tree = find_optimal_tree(problem, job.budget, TINY_MAX_STEPS)
            history = job.filter_improvements([initial_tree, optimal_tree or initial_tree])
            return SearchResult(history, history[-1].score)
    upper_bound = solve_upper_bound(problem, job.budget)
    if upper_bound.score == 0:
        return SearchResult(job.run_reattachment(0, initial_tree, runner.report_progress), 0.0)

    stops_early = not problem.is_small and math.isfinite(runner.n_runs)
    stop_score = upper_bound.score * (LARGE_GRAPH_STOP_RATIO if stops_early else STOP_RATIO)
    history = _run_annealing_rounds(job, runner, initial_tree, upper_bound, stop_score)
    if history[-1].score >= stop_score:
        # Stopping the remaining runs early cancelled the previous `StoppingCriterion`.
        runner.stopping = StoppingCriterion(job.stopping.deadline)
    refined = replace(job, stopping=runner.stopping).run_reattachment(0, history[-1])
    return SearchResult(job.filter_improvements(history + refined), upper_bound.score)


def _run_annealing_rounds(
    job: SearchJob, runner: TaskRunner, initial_tree: Tree, upper_bound: UpperBound, stop_score: float
) -> list[Tree]:
    """Return strictly improving trees. A round is some restarts, then two runs from the best tree."""
    is_unbounded = math.isinf(runner.n_runs)
    n_restarts = get_default_run_count(job.problem) if is_unbounded else int(runner.n_runs)
    runner.n_runs += 3  # progress also counts the run of Reattachment and the last two runs
    start_tree = _select_start_tree(job, upper_bound)
    run_indices, history = count(1), [initial_tree]

    def run_and_record(tasks: list[Task]) -> bool:
        """Add the trees from `tasks` to `history`, and return whether to continue."""
        with closing(runner.run_tasks(tasks)) as results:
            for trees in results:
                history[:] = job.filter_improvements(history + trees)
                if history[-1].score >= stop_score:
                    return False
        return not job.stopping.is_met()

    def make_tasks(tree: Tree, n_tasks: int, *, with_planning: bool) -> list[Task]:
        period = 3 if with_planning else 2
        schedules = [HOT_SCHEDULE if index % period == 1 else COOL_SCHEDULE for index in range(n_tasks)]
        task = partial(run_annealing, job, with_planning=with_planning)
        return [partial(task, next(run_indices), tree, upper_bound.score, schedule) for schedule in schedules]

    reattachment_tasks: list[Task] = [partial(job.run_reattachment, 0, initial_tree)]
    while run_and_record(reattachment_tasks + make_tasks(start_tree, n_restarts, with_planning=True)):
        if not run_and_record(make_tasks(history[-1], 2, with_planning=False)) or not is_unbounded:
            break
        reattachment_tasks = []
    return history


def _select_start_tree(job: SearchJob, upper_bound: UpperBound) -> Tree:
    """Return the initial tree for annealing: the bound's relaxed tree, if it reaches every target."""
    if upper_bound.relaxed:
        with suppress(UnreachableTargetError):
            return extract_tree(job.problem, upper_bound.relaxed.arcs)
    return build_steiner_seed(job.problem, math.inf)
