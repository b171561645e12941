"""The objective and budget of one search: the loss weights and the ranking of finished layouts."""

from typing import NamedTuple

from cdgeo.model.costs import is_within_budget
from cdgeo.model.objective import (
    ON_ROAD_OBJECTIVE,
    Objective,
    evaluate_objective,
    get_secondary_exponent,
    order_scores,
)
from cdgeo.optimization.search.barrier_cost import BarrierCostModel
from cdgeo.optimization.search.lns import Candidate, ProblemData
from cdgeo.optimization.search.moves.local_search import Evaluation
from cdgeo.optimization.search.objective import LossWeights

NO_GOAL = 1e12  # a score, in metres, that no layout reaches


class SearchObjective(NamedTuple):
    """Maximise the objective value within `budget`, or minimise the cost of reaching the goal."""

    budget: float
    estimated_score: float  # a score that may be attainable
    objective: Objective = ON_ROAD_OBJECTIVE
    min_score: float = 0.0  # lower bound on the on-road score
    barrier_model: BarrierCostModel | None = None  # set if the minimised cost includes barrier lines

    def is_feasible(self, candidate: Candidate) -> bool:
        """Return whether `candidate` satisfies `budget`, the detour limit and `min_score`."""
        metrics = candidate.metrics
        return (
            is_within_budget(metrics.cost, self.budget)
            and metrics.slack >= 0
            and metrics.score >= self.min_score
        )

    def estimate_objective_value(self, candidate: Candidate) -> float:
        """Return the objective value of `candidate`, using the estimated off-road score."""
        return float(evaluate_objective(self.objective, candidate.metrics.score, candidate.offroad))

    def compute_sort_key(self, candidate: Candidate) -> tuple[bool, float, float]:
        """Return a key that sorts candidates by feasibility, then objective value, then cost."""
        return (
            not self.is_feasible(candidate),
            -self.estimate_objective_value(candidate),
            candidate.metrics.cost + candidate.barrier_cost,
        )

    def compute_weights(self, data: ProblemData, leader: Evaluation | None, softness: float) -> LossWeights:
        """Return the loss weights for a search at `leader`. `softness` is a fraction of its score."""
        tuning, objective = data.tuning.prices, self.objective
        min_scale = tuning.least_scale * self.estimated_score
        primary_score = order_scores(objective, leader.score, leader.offroad)[0] if leader else 0.0
        scale = min(max(primary_score, min_scale), objective.goal)
        scale = max(scale, tuning.least_scale_spans * data.context.dimensions.span_m)
        cost_weight, shape_weight = (
            tuning.goal_prices if objective.has_goal else self._compute_cost_weights(data, scale)
        )

        exponent = get_secondary_exponent(objective)
        if not objective.offroad_first:
            exponent *= 1 + tuning.head_start / data.tuning.rounds.softness[0] * softness
        max_offroad_score = (
            tuning.horizon * max(leader.offroad, min_scale) if leader and not objective.has_goal else NO_GOAL
        )
        return LossWeights(
            budget=float(self.budget),
            goal=float(min(objective.goal, NO_GOAL)),
            min_score=float(self.min_score),
            softness=softness * scale,
            relative_softness=softness,
            margin=1.0,
            cost_weight=float(cost_weight),
            shape_weight=float(shape_weight),
            secondary_weight=exponent * scale,
            offroad_first=objective.offroad_first,
            speed_ratio=objective.speed_ratio if objective.exponent else 0.0,
            max_offroad_score=float(min(max_offroad_score, objective.max_offroad_score)),
        )

    def compute_temperature(self, data: ProblemData, weights: LossWeights) -> float:
        """Return the increase in loss that a run accepts with a probability of about 1/3."""
        tuning = data.tuning.lns
        target_count = min(data.total_target_weight, tuning.most_targets)
        scale = weights.cost_weight if self.objective.has_goal else 1.0  # at the goal, only the cost varies
        factor = tuning.old_temperature if data.has_existing_roads else tuning.temperature
        return factor * weights.softness * target_count * scale

    def _compute_cost_weights(self, data: ProblemData, scale: float) -> tuple[float, float]:
        """Return the weights per metre of road and of penalty, for a primary score of about `scale`."""
        tuning, total_weight = data.tuning.prices, data.total_target_weight
        cost_weight = tuning.cost_weight * total_weight * scale / max(self.budget, total_weight * scale)
        if self.objective.offroad_first:
            cost_weight *= tuning.offroad_cost_share
        size_factor = min(total_weight / tuning.shape_targets, 1.0)
        shape_weight = tuning.shape_weight * size_factor * scale / data.context.dimensions.span_m
        return cost_weight, min(shape_weight, tuning.most_shape_price * cost_weight)
