"""The warning times that a target's bar compares, in the plan figure and on the web map."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cdgeo.arrays import Floats
from cdgeo.results.layers import PlanLayers

if TYPE_CHECKING:
    from cdgeo.results.summary import BaselineMetrics


class Baseline(NamedTuple):
    """The network that a layout is compared with."""

    name: str
    metrics: BaselineMetrics


def select_baseline(layers: PlanLayers) -> Baseline | None:
    """Return the existing network if the plan changes it, else the minimum-cost network, else None."""
    if before := layers.summary["before"]:
        return Baseline("Today's roads", before)
    cheapest = layers.summary["cheapest"]
    return Baseline("Cheapest network", cheapest) if cheapest else None


def stack_warning_times(layers: PlanLayers) -> Floats:
    """Return the targets' times in seconds, or NaN. Rows: on-road, baseline, response, off-road, secured."""
    targets, baseline = layers.targets, select_baseline(layers)
    missing = np.full(len(targets), np.nan)
    baseline_s = baseline.metrics["unique_s"] if baseline else missing
    response_s = targets.get("response_s", missing)
    secured_s = targets["secured_s"] if layers.has_barrier_lines else missing
    return np.array([targets["warning_s"], baseline_s, response_s, targets["offroad_s"], secured_s], float)


def compute_time_margins(layers: PlanLayers) -> Floats:
    """Return each target's warning time (secured, with barrier lines) minus `response_s`, or NaN."""
    return np.asarray(layers.targets[layers.headline_field] - layers.targets.get("response_s", np.nan), float)


def list_bar_notes(layers: PlanLayers) -> list[str]:
    """Return a sentence for each part of a target's bar."""
    notes = ["Whole bar: on the roads. Dark part: off them."]
    if layers.has_barrier_lines:
        notes.append("Purple: what the barrier lines add.")
    if baseline := select_baseline(layers):
        notes.append(f"Thin grey bar: {baseline.name.lower()}.")
    if np.isfinite(compute_time_margins(layers)).any():
        notes.append("Tick: the time needed to respond.")
    return notes
