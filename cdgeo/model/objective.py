"""The objective that a design maximises, and the warning distance that each target requires.

A target's *weight* is its required warning divided by the maximum required warning. A plan's *score* is
the minimum of warning distance / weight. Its *off-road score* is the minimum of off-road warning / weight,
in metres of road with the same travel time, so it never exceeds the score.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from numba.extending import register_jitable

from cdgeo import units
from cdgeo.arrays import ROUNDING_TOLERANCE, Floats
from cdgeo.model.vehicle import Vehicle

# The exponent of the secondary score. With "both", doubling the off-road warning is worth 16% of CD. With
# "offroad", doubling CD is worth 3% of the off-road warning, which is about its measurement error.
SECONDARY_EXPONENTS = {"both": 0.25, "road": 0.0, "offroad": 0.05}
SCORE_OFFSET_M = 2.0  # a vehicle's width, added to each score so that a 0 does not cancel the other
# Of two plans whose objective values are within this ratio, the one with fewer closures is preferred.
NEAR_TIE_RATIO = 0.98
MIN_REQUIRED_DISTANCE_M = 1.0  # positive, because the score divides by each weight


class Objective(NamedTuple):
    """The weighting of the two scores. It has only numeric fields, so that kernels can read it."""

    offroad_first: bool = False
    exponent: float = 0.0  # of the secondary score
    speed_ratio: float = 1.0  # Vehicle.speed_ratio
    goal: float = math.inf  # for the primary score; if finite, the cost of reaching it is minimised
    max_offroad_score: float = math.inf  # the off-road score is clamped to this
    needs_clearance: bool = False  # with a goal, keep the off-road term, so that barrier lines fit

    @classmethod
    def from_name(cls, name: str, speed_ratio: float, goal: float = math.inf) -> Self:
        """Return the objective for `name`: "both", "road" or "offroad"."""
        return cls(name == "offroad", SECONDARY_EXPONENTS[name], float(speed_ratio), float(goal))

    @property
    def name(self) -> str:
        """The value of `--aim` for this objective."""
        if self.offroad_first:
            return "offroad"
        return "both" if self.exponent else "road"

    @property
    def has_goal(self) -> bool:
        """Whether `goal` is finite, so that the score is not simply maximised."""
        return math.isfinite(self.goal)

    @property
    def uses_offroad(self) -> bool:
        """Whether the objective value depends on the off-road score."""
        return self.offroad_first or bool(get_secondary_exponent(self) and self.max_offroad_score)

    def is_met(self, score: float, offroad_score: float) -> bool:
        """Return whether `goal` is finite and the primary score reaches it."""
        return bool(order_scores(self, score, offroad_score)[0] >= self.goal - ROUNDING_TOLERANCE)


ON_ROAD_OBJECTIVE = Objective()


@register_jitable  # type: ignore[untyped-decorator]
def order_scores(objective: Objective, score: float, offroad_score: float) -> tuple[float, float]:
    """Return the primary and secondary scores, clamped to `goal` and `max_offroad_score`."""
    offroad_score = min(offroad_score, objective.max_offroad_score)
    if objective.offroad_first:
        return min(offroad_score, objective.goal), score
    return min(score, objective.goal), offroad_score


@register_jitable  # type: ignore[untyped-decorator]
def get_secondary_exponent(objective: Objective) -> float:
    """Return the exponent of the secondary score: 0 with a goal, unless `needs_clearance` is set."""
    return objective.exponent if objective.goal == math.inf or objective.needs_clearance else 0.0


@register_jitable  # type: ignore[untyped-decorator]
def evaluate_objective(objective: Objective, score: float, offroad_score: float) -> float:
    """Return the objective value, which every search maximises and by which plans are compared."""
    primary, secondary = order_scores(objective, score, offroad_score)
    exponent = get_secondary_exponent(objective)
    return float((primary + SCORE_OFFSET_M) * (secondary + SCORE_OFFSET_M) ** exponent)


def compute_required_distances(
    response_s: Floats, vehicle: Vehicle, warning_distance_m: float | None = None
) -> Floats:
    """Return each target's required warning distance in metres, or all 1 if none is specified.

    A target requires the larger of `warning_distance_m` and the distance driven in its `response_s`. Without
    `warning_distance_m`, a target whose `response_s` is NaN gets the maximum of the other targets.
    """
    distances = vehicle.to_metres(response_s)
    if warning_distance_m is not None:
        distances = np.fmax(distances, warning_distance_m)
        units.require_positive(distances.max(), "warning")
    elif np.isnan(distances).all():
        return np.ones(len(distances))
    distances = np.nan_to_num(distances, nan=np.nanmax(distances))
    return np.asarray(np.maximum(distances, MIN_REQUIRED_DISTANCE_M))


def compute_score(distances: Floats, target_weights: Floats) -> float:
    """Return the minimum of the warning `distances` divided by `target_weights`."""
    return float((distances / target_weights).min())
