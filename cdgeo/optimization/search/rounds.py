"""The top-level search: runs that compete in rounds, then a final local search on the winners."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats
from cdgeo.optimization.search.lns import Candidate, LnsRun, ProblemData
from cdgeo.optimization.search.moves.local_search import Evaluation
from cdgeo.optimization.search.params import PARAMS
from cdgeo.optimization.search.schedule import RoundSchedule, build_schedule
from cdgeo.optimization.search.search_objective import SearchObjective
from cdgeo.optimization.search.simplification import simplify_alignment
from cdgeo.parallel.runner import SearchOptions, StoppingCriterion, TaskRunner, count_cores
from cdgeo.progress import StopLatch

# The arguments are the stopping criterion and the task's time limit in seconds.
RunTask = Callable[[StoppingCriterion, float], Candidate | None]


def search_layouts(
    data: ProblemData,
    search_objective: SearchObjective,
    initial_candidates: list[Candidate],
    options: SearchOptions,
    rounds: int,
    stage: str,
) -> list[Candidate]:
    """Improve the runs round by round, discarding the worst after each, and refine the winners.

    Returns layouts from best to worst, including `initial_candidates`. The last of those seeds a run.
    """
    schedule = build_schedule(data, options, rounds, has_layout=bool(initial_candidates))
    executor = _RoundExecutor(options, stage, schedule.max_rounds + 1)
    leaders = sorted(initial_candidates, key=search_objective.estimate_objective_value, reverse=True)
    fallbacks: list[Candidate] = []  # each round's best, in case the last round's fail verification
    runs, fraction = schedule.select_initial_layouts(initial_candidates), 1.0
    for round_index in range(schedule.max_rounds):
        has_deadline = not math.isinf(executor.deadline)
        operation_count = math.inf if has_deadline else fraction * schedule.operation_count / len(runs)
        leader_metrics = leaders[0].metrics if leaders else None
        current_round = _Round(data, search_objective, leader_metrics, operation_count)
        softness = schedule.compute_softness(round_index)
        tasks = [
            partial(_Round.improve_layout, current_round, softness, layout, [executor.seed, round_index, i])
            for i, layout in enumerate(runs)
        ]
        if results := executor.run_tasks(round_index, tasks):
            leaders = sorted(results, key=lambda candidate: candidate.metrics.loss)
            fallbacks += leaders[: schedule.tuning.winners]
            previous_leader = runs[0] if round_index or schedule.is_continuation else None
            gain, lags = current_round.compute_gain_and_lags(softness, previous_leader, leaders)
            fraction = schedule.compute_operation_fraction(gain, lags, data.total_target_weight)
            runs = schedule.select_survivors(round_index, leaders, lags, len(runs))
        if not leaders or executor.is_stopped() or schedule.has_converged(round_index, fraction):
            break
    if not leaders:
        return []
    finals = _refine_winners(data, search_objective, leaders, schedule, executor)
    ranked = sorted([*finals, *fallbacks, *initial_candidates], key=search_objective.compute_sort_key)
    has_goal = search_objective.objective.has_goal
    if schedule.is_full and search_objective.is_feasible(ranked[0]) and not has_goal:
        simplified = simplify_alignment(
            data, search_objective, ranked, initial_candidates, options.seed, executor.is_stopped
        )
        ranked.insert(0, simplified)
    executor.progress(stage, 1.0)
    return ranked


def _refine_winners(
    data: ProblemData,
    search_objective: SearchObjective,
    leaders: list[Candidate],
    schedule: RoundSchedule,
    executor: _RoundExecutor,
) -> list[Candidate]:
    """Run the final local search on the best of `leaders`."""
    winners = leaders[: min(schedule.restarts, schedule.tuning.winners)]
    operation_count = schedule.tuning.fine_share * schedule.operation_count / len(winners)
    current_round = _Round(data, search_objective, leaders[0].metrics, operation_count)
    round_index = schedule.max_rounds
    tasks = [
        partial(_Round.refine_layout, current_round, winner, [executor.seed, round_index, run_index])
        for run_index, winner in enumerate(winners)
    ]
    if executor.is_stopped():  # a short local search must still bring the best within its limits
        return [tasks[0](StoppingCriterion(0.0), 0.0)]
    return executor.run_tasks(round_index, tasks)


class _Round(NamedTuple):
    """The state shared by one round's runs. `improve_layout` and `refine_layout` are the tasks."""

    data: ProblemData
    search_objective: SearchObjective
    leader_metrics: Evaluation | None
    operation_count: float  # per run

    def improve_layout(
        self,
        softness: float,
        initial: Candidate | None,
        seed: list[int],
        stopping: StoppingCriterion,
        time_limit_s: float,
    ) -> Candidate | None:
        """Improve `initial`, constructing it first if it is None. `seed[-1]` is the run's index."""
        data, deadline = self.data, time.time() + time_limit_s
        run = self._create_run(softness, seed)
        if initial is None:
            interval = data.tuning.rounds.steiner_every if self.search_objective.estimated_score else 2
            graph = data.steiner_graph if seed[-1] % interval == 1 else data.graph
            initial = run.construct_layout(graph, stopping.is_met)
        temperature = self.search_objective.compute_temperature(data, run.weights)
        return initial and run.improve_layout(
            initial, self.operation_count, temperature, lambda: stopping.is_met() or time.time() > deadline
        )

    def compute_gain_and_lags(
        self, softness: float, previous: Candidate | None, leaders: list[Candidate]
    ) -> tuple[float | None, Floats]:
        """Return the leader's gain over `previous` and each run's lag, as fractions of the score."""
        losses = np.array([candidate.metrics.loss for candidate in leaders])
        weights = self.search_objective.compute_weights(self.data, leaders[0].metrics, 1.0)
        scale = self.data.total_target_weight * weights.softness
        # Re-evaluate `previous` with this round's weights.
        previous = previous and self._create_run(softness, [0]).optimize_locally(previous.vertices, 0)
        gain = (previous.metrics.loss - losses[0]) / scale if previous else None
        return gain, (losses - losses[0]) / scale

    def refine_layout(
        self, winner: Candidate, seed: list[int], stopping: StoppingCriterion, time_limit_s: float
    ) -> Candidate:
        """Run local search on `winner` with decreasing softness, using fewer moves after the deadline."""
        data, search_objective, tuning = self.data, self.search_objective, self.data.tuning.rounds
        operations_per_move = PARAMS.operations.move + PARAMS.operations.traversal * len(winner.vertices)
        move_count = max(
            int(self.operation_count / len(tuning.fine_softness) / operations_per_move), tuning.hurried_edits
        )
        run, stages = self._create_run(1.0, seed), [winner]
        margin = run.weights.margin
        for softness in tuning.fine_softness:
            count = tuning.hurried_edits if stopping.is_met() else move_count
            for _ in range(1 + tuning.retreats):
                weights = search_objective.compute_weights(data, self.leader_metrics, softness)
                run.weights = weights._replace(margin=margin)
                temperature = data.tuning.polish.fine_temperature * weights.softness * weights.cost_weight
                stages.append(run.optimize_locally(stages[-1].vertices, count, temperature) or stages[-1])
                if search_objective.is_feasible(stages[-1]):
                    break
                margin, count = margin + tuning.retreat, tuning.hurried_edits
        # The last stage is the cheapest, so it is returned unless it violates a limit or misses the goal.
        last, objective = stages[-1], search_objective.objective
        misses_goal = objective.has_goal and not objective.is_met(last.metrics.score, last.metrics.offroad)
        if search_objective.is_feasible(last) and not misses_goal:
            return last
        return min(stages, key=search_objective.compute_sort_key)

    def _create_run(self, softness: float, seed: list[int]) -> LnsRun:
        data, search_objective = self.data, self.search_objective
        weights = search_objective.compute_weights(data, self.leader_metrics, softness)
        return LnsRun(data, weights, search_objective.estimated_score, seed, search_objective.barrier_model)


class _RoundExecutor:
    """Runs each round's tasks, reports progress, and divides the remaining time between them."""

    def __init__(self, options: SearchOptions, stage: str, round_count: int) -> None:
        self.executor, self.seed, self.deadline = options.executor, options.seed, options.compute_deadline()
        self.progress, self.stage, self.round_count = StopLatch(options.progress), stage, round_count

    def run_tasks(self, round_index: int, tasks: Sequence[RunTask]) -> list[Candidate]:
        finished: list[Candidate | None] = []

        def report_progress(stage: str, fraction: float) -> bool:
            return self.progress(self.stage, (round_index + len(finished) / len(tasks)) / self.round_count)

        batches = (self.round_count - round_index) * math.ceil(len(tasks) / count_cores())
        stopping, time_limit_s = StoppingCriterion(self.deadline), (self.deadline - time.time()) / batches
        runner = TaskRunner(stopping, report_progress, self.executor, 1)
        for result in runner.run_tasks(partial(task, stopping, time_limit_s) for task in tasks):
            finished.append(result)
        return [result for result in finished if result]

    def is_stopped(self) -> bool:
        return self.progress.stopped or time.time() >= self.deadline
