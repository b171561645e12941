"""The vehicle model, and all conversions between distance and time."""

import math
from typing import TYPE_CHECKING, NamedTuple, Self, TypeVar

from cdgeo import units
from cdgeo.errors import InputError
from cdgeo.model.vehicle_limits import VEHICLES, VehicleLimits

if TYPE_CHECKING:
    from cdgeo.arrays import Floats

Amount = TypeVar("Amount", float, "Floats")

DEFAULT_OFFROAD_SPEED = "25km/h"  # a light truck on rough, open ground
VEHICLE_HALF_WIDTH_M = 1.0
MAX_ARRIVAL_GAP_M = 5.0  # from a wall to a road's centre line; beyond it, a vehicle has not arrived


class Vehicle(NamedTuple):
    """A vehicle's speeds on roads and on open ground, in metres per second.

    At maximum acceleration the speed varies, and `vehicle_dynamics` computes the time on each road.
    `speed_mps` is then the mean on a straight road, used only to convert times to lengths of road.
    """

    speed_mps: float
    offroad_speed_mps: float
    limits: VehicleLimits = VEHICLES["car"]
    initial_speed_mps: float | None = None  # at the last ambiguous point; None at constant speed

    @classmethod
    def from_speeds(cls, speed_mps: float, offroad_speed_mps: float | None) -> Self:
        """Return a vehicle. Raise InputError if `offroad_speed_mps` exceeds `speed_mps`."""
        if offroad_speed_mps is None:
            offroad_speed_mps = units.parse_speed(DEFAULT_OFFROAD_SPEED)
        elif offroad_speed_mps > speed_mps and not math.isclose(offroad_speed_mps, speed_mps):
            raise InputError(
                f"The off-road speed, {units.to_kmh(offroad_speed_mps):g} km/h, is above the speed on roads, "
                f"{units.to_kmh(speed_mps):g} km/h. Lower --offroad-speed or raise --speed."
            )
        return cls(speed_mps, min(offroad_speed_mps, speed_mps))

    def with_max_acceleration(self, limits: VehicleLimits, time_s: float) -> Self:
        """Return this vehicle at maximum acceleration, with its mean speed over `time_s`."""
        mean_speed_mps = limits.compute_distance(time_s, self.speed_mps) / time_s
        return self._replace(speed_mps=mean_speed_mps, limits=limits, initial_speed_mps=self.speed_mps)

    def with_constant_speed(self) -> Self:
        """Return this vehicle at a constant `speed_mps`."""
        return self._replace(initial_speed_mps=None)

    @property
    def uses_max_acceleration(self) -> bool:
        """Whether warning times assume maximum acceleration."""
        return self.initial_speed_mps is not None

    @property
    def entry_speed_mps(self) -> float:
        """The speed at the last ambiguous point."""
        return self.initial_speed_mps or self.speed_mps

    def compute_straight_distance(self, distance_m: float) -> float:
        """Return the metres driven on a straight road in the time that `distance_m` takes at `speed_mps`."""
        if not self.uses_max_acceleration or math.isinf(distance_m):
            return distance_m
        return self.limits.compute_distance(self.to_seconds(distance_m), self.entry_speed_mps)

    @property
    def speed_ratio(self) -> float:
        """The road speed divided by the off-road speed."""
        return self.speed_mps / self.offroad_speed_mps

    def to_seconds(self, distance_m: Amount) -> Amount:
        """Return the travel time for `distance_m` on a road."""
        return distance_m / self.speed_mps

    def to_metres(self, time_s: Amount) -> Amount:
        """Return the distance driven on a road in `time_s`."""
        return time_s * self.speed_mps

    def to_offroad_seconds(self, distance_m: Amount) -> Amount:
        """Return the travel time for `distance_m` on open ground."""
        return distance_m / self.offroad_speed_mps

    def to_offroad_metres(self, time_s: Amount) -> Amount:
        """Return the distance driven on open ground in `time_s`."""
        return time_s * self.offroad_speed_mps
