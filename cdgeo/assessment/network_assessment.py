"""The warning times of a road network with its closures, before any obstacle is placed on open ground."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats, Geometries
from cdgeo.assessment.offroad.offroad_problem import OffroadProblem, build_offroad_problems
from cdgeo.assessment.offroad.warning import OffroadWarning, measure_offroad_warning
from cdgeo.assessment.vehicle_dynamics.speed_profiles import compute_road_warning_times
from cdgeo.model.costs import Prices
from cdgeo.model.vehicle import Vehicle
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.network.model import TOLERANCE_M
from cdgeo.site import Site
from cdgeo.site.terrain.model import Terrain


class Assumptions(NamedTuple):
    """All that a plan's metrics depend on, other than its site and its work items."""

    terrain: Terrain
    vehicle: Vehicle
    prices: Prices
    road_width_m: float
    counts_entry_points: bool  # vehicles enter on every open road across the boundary, not only at the starts
    tolerance_m: float = TOLERANCE_M  # a road that ends this near another joins it


@dataclass(frozen=True, eq=False)
class NetworkAssessment:
    """The warning times on `measured`. Each is computed on first use."""

    site: Site
    measured: MeasuredNetwork
    assumptions: Assumptions
    closure_points: Geometries  # the new closures; `site` has the existing ones

    @cached_property
    def offroad_problems(self) -> list[OffroadProblem]:
        """The off-road shortest-path problem of each target."""
        assumptions, existing_points = self.assumptions, self.site.closures.geometry.to_numpy()
        return build_offroad_problems(
            self.site,
            self.measured,
            assumptions.terrain,
            assumptions.vehicle,
            np.append(self.closure_points, existing_points),
            assumptions.road_width_m,
        )

    @cached_property
    def on_road_s(self) -> Floats:
        """Each target's on-road warning time."""
        terrain, vehicle = self.assumptions.terrain, self.assumptions.vehicle
        return compute_road_warning_times(self.measured, terrain, vehicle, self.assumptions.road_width_m)

    @cached_property
    def offroad(self) -> OffroadWarning:
        """The warning times for a vehicle that may leave the road."""
        return measure_offroad_warning(self.offroad_problems)
