r"""The annealing energy: the forest's cost, plus a penalty for each target whose score is below `goal`.

Unlike the score, this rewards progress on every short branch, and a move changes only one or two terms.
Its unit is length. A target's penalty as a function of its unique distance:

    \
     \  slope: -penalty_weight
      \__            slope: -rebate, for the length of one arc
         ``--..________________
       goal

The rebate offsets most of the cost of a small excess. Dedicated branches can therefore keep changing at
a temperature too low to disturb the shared paths.
"""

from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Ints, Records, make_record_dtype
from cdgeo.graph.core.adjacency import NONE
from cdgeo.graph.core.forest import Forest
from cdgeo.graph.search.annealing.xorshift import Xorshift, draw_uniform
from cdgeo.jit import inline

CONTROLS = make_record_dtype(
    goal=np.float64,  # the score below which a target is penalised
    length_per_cost=np.float64,  # converts cost to units of length
    rebate=np.float64,
    temperature=np.float64,
    typical_length=np.float64,  # the length of a typical arc
)


class EnergyModel(NamedTuple):
    """The energy's parameters. The annealer adjusts `penalty_weight` and `controls` during a run."""

    targets: Ints
    target_weights: Floats
    penalty_weight: Floats  # (n_targets,) the penalty per unit length of deficit
    controls: Records  # (1,) CONTROLS


@inline
def compute_target_penalty(energy: EnergyModel, target: int, unique_distance: float) -> float:
    """Return the energy of `target` at `unique_distance`. A distance of 0 has an extra penalty."""
    controls = energy.controls[0]
    required_length = controls.goal * energy.target_weights[target]
    if unique_distance < 1e-7 * controls.typical_length:
        return float(energy.penalty_weight[target] * 2 * (required_length + controls.typical_length))
    if unique_distance < required_length:
        return float(energy.penalty_weight[target] * (required_length - unique_distance))
    return float(-controls.rebate * min(unique_distance - required_length, controls.typical_length))


@inline
def compute_total_energy(energy: EnergyModel, forest: Forest) -> float:
    """Return the energy of `forest`, excluding the penalties of detached targets with no children."""
    total = energy.controls[0].length_per_cost * forest.totals[0].cost
    for target in range(len(energy.targets)):
        node = forest.nodes[energy.targets[target]]
        if node.arc != NONE or node.n_children > 1:
            total += compute_target_penalty(energy, target, forest.unique_distance[target])
    return float(total)


@inline
def sample_acceptance_threshold(energy: EnergyModel, rng: Xorshift) -> float:
    """Sample the maximum energy increase that one move may cause (the Metropolis criterion)."""
    return float(-energy.controls[0].temperature * np.log(1.0 - draw_uniform(rng)))
