"""The constraint that limits a secured warning time, inferred from the evaluated plans."""

from cdgeo.model.advice import BindingConstraint
from cdgeo.optimization.secured.bisection import BisectionResult


def find_secured_constraint(result: BisectionResult) -> BindingConstraint:
    """Report the cost of the next better plan in `result`, or that none was found at any cost."""
    problem = result.best.problem
    if result.is_budget_limited:
        if (next_better := result.next_better) is None:
            return BindingConstraint("budget")
        return BindingConstraint(
            "budget",
            evidence="next_plan",
            next_secured_s=problem.vehicle.to_seconds(next_better.secured_score),
            next_total_cost=next_better.total_cost,
            next_price=problem.prices.to_money(next_better.total_cost) if problem.prices.currency else None,
            currency=problem.prices.currency,
        )
    name = problem.find_critical_target(result.best.secured_distance_m)
    evidence = "no_better_plan" if problem.allow_new_roads else "no_better_closures"
    return BindingConstraint("target", name, evidence)
