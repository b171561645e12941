"""The definition of a design problem."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries
from cdgeo.assessment.network_assessment import Assumptions
from cdgeo.assessment.vehicle_dynamics.speed_profiles import compute_road_warning_times
from cdgeo.model.costs import Prices
from cdgeo.model.objective import Objective
from cdgeo.model.secure_goal import SecureGoal
from cdgeo.model.vehicle import Vehicle
from cdgeo.model.work_item import WorkItem, collect_geometries
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.optimization.layout import WarmStartRoute
from cdgeo.optimization.rules import RoadRules
from cdgeo.optimization.search.tuning import Tuning
from cdgeo.site import Site
from cdgeo.site.terrain.model import Terrain


@dataclass(frozen=True)
class DesignProblem:
    """A site, an objective and constraints. The pipeline resolves `rules` and `budget`."""

    site: Site
    terrain: Terrain
    target_weights: Floats  # required warning per target, divided by the maximum
    vehicle: Vehicle
    objective: Objective
    optimizes_secured: bool  # `budget` covers all work items, and the goal is a secured warning time
    secure_goal: SecureGoal
    prices: Prices
    rules: RoadRules
    reuse_cost: float
    method: str
    cell_size_m: float | None
    mesh_pattern: str
    tuning: Tuning
    allow_new_roads: bool
    allow_split: bool
    movable_doors: bool
    min_warning_distance_m: float = 0.0  # set if a distance was requested for a minimum-time vehicle
    budget: float = math.inf
    warm_start_routes: list[WarmStartRoute] | None = None  # one per target and place
    kept_items: tuple[WorkItem, ...] = ()  # from a saved plan; `site` has them as already built
    committed_cost: float = 0.0  # of `kept_items`

    @property
    def kept_roads(self) -> Geometries:
        """The lines of the roads in `kept_items`."""
        return np.asarray(shapely.get_parts(collect_geometries(self.kept_items, "road")))

    @property
    def assumptions(self) -> Assumptions:
        """The assumptions under which a design is assessed."""
        return Assumptions(
            self.terrain, self.vehicle, self.prices, self.rules.width, not self.site.roads.empty
        )

    def find_critical_target(self, values: Floats) -> str:
        """Return the name of the target with the minimum of `values` over its weight."""
        return str(self.site.targets["name"].iloc[(values / self.target_weights).argmin()])

    def compute_warning_times(self, measured: MeasuredNetwork) -> Floats:
        """Return each target's on-road warning time on `measured`, in seconds."""
        return compute_road_warning_times(measured, self.terrain, self.vehicle, self.rules.width)

    def compute_equivalent_distances(self, measured: MeasuredNetwork) -> Floats:
        """Return warning time times vehicle speed, in metres: the warning distance at constant speed."""
        if self.vehicle.uses_max_acceleration:
            return self.vehicle.to_metres(self.compute_warning_times(measured))
        return measured.metrics.warning_distance_m
