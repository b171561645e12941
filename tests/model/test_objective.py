"""Tests of the objective value, required distances and road cost against closed-form values."""

import math

import numpy as np
import pytest

from cdgeo.model.costs import compute_road_cost
from cdgeo.model.objective import Objective, compute_required_distances, evaluate_objective
from cdgeo.model.vehicle import Vehicle


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        (Objective.from_name("road", 2), 100),
        (Objective.from_name("both", 2), 100 * 2),
        (Objective.from_name("offroad", 2), 16 * 100**0.05),
        (Objective.from_name("both", 2, goal=48), 50),
        (Objective.from_name("offroad", 2, goal=48), 16),
        (Objective.from_name("both", 2)._replace(max_offroad_score=2.0), 100 * math.sqrt(2)),
    ],
)
def test_objective_value_matches_closed_form(objective, expected):
    assert evaluate_objective(objective, 98.0, 14.0) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("response_s", "warning_distance_m", "expected"),
    [([np.nan, np.nan], None, [1, 1]), ([3, np.nan, 0], None, [30, 30, 1]), ([3, np.nan], 20, [30, 20])],
)
def test_required_distance_covers_response_time_and_requested_warning(
    response_s, warning_distance_m, expected
):
    distances = compute_required_distances(np.array(response_s), Vehicle(10, 5), warning_distance_m)
    assert distances.tolist() == expected


def test_road_cost_discounts_only_existing_roads():
    assert compute_road_cost(np.array([100.0, 100.0]), np.array([True, False]), 0.25).tolist() == [25, 100]
