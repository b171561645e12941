"""Run a sweep's searches concurrently on any executor, and checkpoint each as it finishes."""

from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import NamedTuple

from cdgeo.api.sweep.checkpoint import Checkpoint, CheckpointKey
from cdgeo.errors import NoLayoutError, emit_warning
from cdgeo.model.costs import is_within_budget
from cdgeo.model.objective import evaluate_objective
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.preprocessing import PreprocessedProblem
from cdgeo.optimization.problem import DesignProblem
from cdgeo.optimization.solve import optimize_layout
from cdgeo.parallel.executors import share_large_arguments
from cdgeo.parallel.runner import SearchOptions, count_cores
from cdgeo.progress import ProgressCallback, StopLatch, ignore_progress

_POLL_INTERVAL_S = 0.2

ProblemsByDetour = dict[float, PreprocessedProblem]  # as one argument, their shared mesh is serialized once


class SweepPoint(NamedTuple):
    """The detour limit and budget of one row of a sweep."""

    max_detour: float  # inf for no limit
    budget: float

    def is_feasible(self, max_detour: float, cost: float) -> bool:
        """Return whether a layout with `cost`, found under `max_detour`, is feasible at this point."""
        return max_detour <= self.max_detour and is_within_budget(cost, self.budget)


class SweepJob(NamedTuple):
    """The inputs of one search."""

    point: SweepPoint
    options: SearchOptions
    initial: RoadLayout | None = None

    @property
    def key(self) -> CheckpointKey:
        """The key of this search in the checkpoint."""
        initial_cost = self.initial.cost if self.initial else None
        return CheckpointKey(self.point.budget, self.point.max_detour, initial_cost)


class SweepRunner:
    """Runs a sweep's searches, and holds their layouts and the error of each point that failed."""

    def __init__(
        self,
        problem: DesignProblem,
        problems_by_detour: ProblemsByDetour,
        checkpoint: Checkpoint,
        options: SearchOptions,
        stop_latch: StopLatch,
    ) -> None:
        self.problem, self.problems_by_detour = problem, problems_by_detour
        self._checkpoint, self.stop_latch = checkpoint, stop_latch
        self._has_two_rounds = problem.method == "auto"
        self.options = replace(options, progress=ignore_progress)  # per search
        if self._has_two_rounds:
            default_restarts = None if options.time_limit_s else problem.tuning.trials.sweep_restarts
            restarts = options.restarts or default_restarts
            self.options = replace(self.options.scale_time_limit(0.5), restarts=restarts)
        self.results: list[tuple[SweepPoint, RoadLayout]] = []
        self.failures: dict[SweepPoint, NoLayoutError] = {}

    def search_points(self, points: list[SweepPoint], executor: Executor | None) -> None:
        """Search each of `points` briefly from scratch, then again from its best feasible layout.

        The second round starts after the first has ended, so that no result depends on completion order. The
        paper's methods run only the first round.
        """
        jobs = [SweepJob(point, self.options) for point in points]
        if resumed_count := sum(job.key in self._checkpoint.layouts for job in jobs):
            emit_warning(
                f"Resuming: the checkpoint holds a layout for {resumed_count} of {len(points)} points."
            )
        with share_large_arguments(executor) as shared, ThreadPoolExecutor(count_cores()) as thread_pool:
            pool = shared or thread_pool
            self._run_round("Sweeping", jobs, pool)
            if self._has_two_rounds and not self.stop_latch.stopped:
                options = replace(self.options, seed=self.options.seed + 1)
                jobs = [SweepJob(point, options, self.find_best_layout(point)) for point in points]
                self._run_round("Improving", [job for job in jobs if job.initial], pool)

    def find_best_layout(self, point: SweepPoint, min_score: float = 0.0) -> RoadLayout | None:
        """Return the best layout from any search that is feasible at `point`. Prefer score >= `min_score`."""

        def compute_sort_key(result: tuple[SweepPoint, RoadLayout]) -> tuple[bool, float, float, SweepPoint]:
            source, layout = result
            value = evaluate_objective(self.problem.objective, layout.score, layout.offroad_estimate)
            return layout.score < min_score, -value, layout.cost, source

        feasible = [
            (source, layout)
            for source, layout in self.results
            if point.is_feasible(source.max_detour, layout.cost)
        ]
        return min(feasible, key=compute_sort_key)[1] if feasible else None

    def _run_round(self, stage: str, jobs: list[SweepJob], executor: Executor) -> None:
        stored = self._checkpoint.layouts
        self.results += [(job.point, stored[job.key]) for job in jobs if job.key in stored]
        running: dict[Future[RoadLayout], SweepJob] = {}
        callbacks: dict[SweepPoint, _JobProgressCallback] = {}
        try:
            for job in (job for job in jobs if job.key not in stored):
                callbacks[job.point] = callback = _JobProgressCallback()
                running[executor.submit(_run_job, self.problems_by_detour, job, callback)] = job
            while running:
                remaining = sum(1 - callbacks[job.point].done for job in running.values())
                if self.stop_latch(stage, 1 - remaining / len(jobs)):
                    break
                wait(running, _POLL_INTERVAL_S, FIRST_COMPLETED)
                # The result of `wait` can omit a cancelled future.
                for future in [candidate for candidate in running if candidate.done()]:
                    self._store_result(running.pop(future), future)
        finally:
            for future, job in running.items():
                future.cancel()
                callbacks[job.point].cancelled = True

    def _store_result(self, job: SweepJob, future: Future[RoadLayout]) -> None:
        try:
            layout = future.result()
        except NoLayoutError as error:
            self.failures[job.point] = error
        else:
            self._checkpoint.add_layout(job.key, layout)
            self.results.append((job.point, layout))


class _JobProgressCallback:
    """The progress callback of one search. A copy in another process neither reports nor cancels."""

    done = 0.0
    cancelled = False

    def __call__(self, stage: str, done: float) -> bool:
        self.done = max(self.done, done)
        return self.cancelled


def _run_job(problems_by_detour: ProblemsByDetour, job: SweepJob, progress: ProgressCallback) -> RoadLayout:
    options = replace(job.options, progress=progress)
    preprocessed, budget = problems_by_detour[job.point.max_detour], job.point.budget
    return optimize_layout(preprocessed, budget, options, preprocessed.problem.objective, initial=job.initial)
