"""Refinement of the off-road estimate against its measurement, using searches with known errors."""

import math
from dataclasses import replace

import pytest

from cdgeo.optimization import refine
from cdgeo.optimization.preprocessing import preprocess_problem
from cdgeo.optimization.retrofit.new_roads import build_plan
from cdgeo.optimization.solve import optimize_layout
from cdgeo.parallel.runner import SearchOptions
from tests import tiny
from tests.local_sites import build_test_problem

pytestmark = pytest.mark.usefixtures("short_runs")

SEARCH_OPTIONS = SearchOptions(restarts=2)


def run_refinement(monkeypatch, overestimate, budget, **options):
    """Return a plan, its refinement and each search's objective, with estimates times `overestimate`."""
    problem = replace(build_test_problem(tiny.build_site(), cell=20, **options), budget=budget)
    objectives = []
    preprocessed = preprocess_problem(problem, SEARCH_OPTIONS)

    def optimize_with_overestimate(preprocessed, budget, search_options, objective, initial=None):
        objectives.append(objective)
        scaled_objective = objective._replace(goal=objective.goal / overestimate)
        layout = optimize_layout(preprocessed, budget, search_options, scaled_objective, initial)
        return replace(layout, offroad_estimate=layout.offroad_estimate * overestimate)

    monkeypatch.setattr(refine, "optimize_layout", optimize_with_overestimate)
    layout = optimize_with_overestimate(preprocessed, budget, SEARCH_OPTIONS, problem.objective)
    first = build_plan(problem, problem.objective, preprocessed, layout, SEARCH_OPTIONS)
    return first, refine.refine_plan(first, preprocessed, SEARCH_OPTIONS), objectives


def test_refine_plan_keeps_plan_if_estimate_is_accurate(monkeypatch):
    first, best, objectives = run_refinement(monkeypatch, 1.0, 1500)
    assert best is first and len(objectives) == 1


def test_refine_plan_raises_goal_until_measurement_meets_it(monkeypatch):
    first, best, objectives = run_refinement(monkeypatch, 1.3, math.inf, aim="offroad", warning="15s")
    assert not first.is_goal_met and best.is_goal_met
    assert objectives[-1].goal > 1.2 * objectives[0].goal


def test_refine_plan_caps_offroad_objective_after_overestimate(monkeypatch):
    first, best, (_, corrected) = run_refinement(monkeypatch, 2.0, 1500)
    assert corrected.max_offroad_score == first.offroad_score
    assert best.objective_value >= first.objective_value
