"""The common entry point of the search methods."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import count
from numbers import Integral, Real

from cdgeo.errors import InputError, emit_warning
from cdgeo.graph.bounds.steiner import build_steiner_seed, make_infeasible_error
from cdgeo.graph.core.problem import GraphProblem
from cdgeo.graph.core.tree import Tree, is_better
from cdgeo.graph.search.exact import TooManyTreesError, estimate_log_tree_count, find_optimal_tree
from cdgeo.graph.search.job import SearchJob, SearchResult
from cdgeo.graph.search.portfolio import get_default_run_count, run_portfolio
from cdgeo.model.costs import is_within_budget
from cdgeo.parallel.runner import SearchOptions, StoppingCriterion, TaskRunner

METHODS = ("auto", "reattachment", "random", "exact")
SEED_TREES = ("mst", "random", "steiner")
RANDOM_SAMPLES, SAMPLES_PER_TASK = 1000, 50
EXACT_MAX_LOG_TREE_COUNT, EXACT_MAX_STEPS = 80, 50_000_000
"""The exact method rejects an 8 × 8 grid immediately, and aborts on smaller ones after about 1 s."""


def search_graph(
    problem: GraphProblem,
    budget: float,
    method: str,
    options: SearchOptions,
    seed_tree: Tree | str | None = None,
) -> SearchResult:
    """Find a high-scoring tree within `budget`, with the options and errors of `cdgeo.graph.solve`.

    Without a `seed_tree`, Reattachment starts at the MST, and restarts at a Steiner tree if a target is
    still forced.
    """
    initial_tree = "mst" if seed_tree is None else seed_tree
    check_budget(budget)
    _check_options(method, initial_tree, options)
    if isinstance(seed_tree, Tree) and not is_within_budget(seed_tree.cost, budget):
        raise InputError(
            f"The seed tree costs {seed_tree.cost:g}, which is over the budget of {budget:g}. "
            'Raise the budget or use seed_tree="steiner".'
        )
    stopping = StoppingCriterion(options.compute_deadline())
    job = SearchJob(problem, float(budget), initial_tree, int(options.seed), stopping)
    default_run_count = {"auto": get_default_run_count(problem), "random": RANDOM_SAMPLES}.get(method, 1)
    n_runs = options.restarts or (default_run_count if options.time_limit_s is None else math.inf)
    runner = TaskRunner(stopping, options.progress, options.executor, n_runs)
    methods = {
        "auto": run_portfolio,
        "reattachment": _run_reattachment,
        "random": _run_random_sampling,
        "exact": _run_exact_search,
    }
    result = methods[method](job, runner)
    if seed_tree is None and method == "reattachment" and result.tree.rank.n_forced:
        retry_history = job.run_reattachment(0, build_steiner_seed(problem, budget), runner.report_progress)
        result = SearchResult(job.filter_improvements(result.history + retry_history))
    options.progress("Searching", 1.0)
    return result


def check_budget(budget: float) -> None:
    """Raise InputError unless `budget` is a number, 0 or more. Infinity is allowed."""
    if not (isinstance(budget, Real) and budget >= 0):
        raise InputError(f"The budget is {budget!r}. Give a number, 0 or more, or math.inf for no limit.")


def _check_options(method: str, seed_tree: Tree | str, options: SearchOptions) -> None:
    restarts, time_limit, seed = options.restarts, options.time_limit_s, options.seed
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose from {', '.join(METHODS)}.")
    if not isinstance(seed_tree, Tree) and seed_tree not in SEED_TREES:
        choices = ", ".join(SEED_TREES)
        raise InputError(f"There is no seed tree {seed_tree!r}. Give a tree, or one of {choices}.")
    if restarts is not None and not (isinstance(restarts, Integral) and restarts >= 1):
        raise InputError(f"restarts is {restarts!r}. Give a whole number, 1 or more.")
    if time_limit is not None and not (isinstance(time_limit, Real) and 0 <= time_limit < math.inf):
        raise InputError(f"time_limit is {time_limit!r}. Give a finite number of seconds, 0 or more.")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more.")


def _iter_run_indices(runner: TaskRunner, step: int = 1) -> Iterator[int]:
    """Return the indices of the runs, in increments of `step`."""
    return count(0, step) if math.isinf(runner.n_runs) else iter(range(0, int(runner.n_runs), step))


def _run_reattachment(job: SearchJob, runner: TaskRunner) -> SearchResult:
    if runner.n_runs == 1:
        return SearchResult(job.run_reattachment(0, on_step=runner.report_progress))
    best_history: list[Tree] = []
    tasks = (partial(job.run_reattachment, run_index) for run_index in _iter_run_indices(runner))
    for history in filter(None, runner.run_tasks(tasks)):
        if not best_history or is_better(history[-1].rank, best_history[-1].rank, job.problem.typical_length):
            best_history = history
    return SearchResult(best_history or [job.build_initial_tree(0)])


def _run_random_sampling(job: SearchJob, runner: TaskRunner) -> SearchResult:
    batch_starts = _iter_run_indices(runner, SAMPLES_PER_TASK)
    batches = (range(first, int(min(first + SAMPLES_PER_TASK, runner.n_runs))) for first in batch_starts)
    history: list[Tree] = []
    for trees in runner.run_tasks(partial(job.sample_trees, batch) for batch in batches):
        history = job.filter_improvements(history + trees)
    if not history:
        history = [build_steiner_seed(job.problem, job.budget)]
        emit_warning(
            "No random tree fitted the budget, so the result is a cheap Steiner tree. Raise the budget."
        )
    return SearchResult(history)


def _run_exact_search(job: SearchJob, runner: TaskRunner) -> SearchResult:
    problem = job.problem
    too_large_error = InputError(
        f"This graph of {problem.n_nodes:,} nodes has too many trees for the exact method, which suits grids "
        'up to about 5 × 5. Use method="auto", and compare its result with the upper bound (`ceiling`).'
    )
    if estimate_log_tree_count(problem) > EXACT_MAX_LOG_TREE_COUNT:
        raise too_large_error
    try:
        tree = find_optimal_tree(problem, job.budget, EXACT_MAX_STEPS)
    except TooManyTreesError:
        raise too_large_error from None
    if tree is None:
        raise make_infeasible_error(problem, job.budget)
    return SearchResult([tree], tree.score)
