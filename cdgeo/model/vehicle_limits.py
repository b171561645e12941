"""Vehicle limits at maximum acceleration, and the ASTM barrier ratings for impact speeds."""

import math
from typing import NamedTuple

GRAVITY_MPS2 = 9.81
KMH_PER_MPH = 1.609344
ASTM_TESTED_MPH = {"M30": 30, "M40": 40, "M50": 50}  # F2656, with a truck of 6,800 kg


class VehicleLimits(NamedTuple):
    """A vehicle's limits. docs/flat-out.md gives the source of each value."""

    acceleration: float  # m/s²
    braking: float  # m/s²
    friction: float  # the lateral friction coefficient
    top_speed_kmh: float

    @property
    def top_speed_mps(self) -> float:
        """The top speed in metres per second."""
        return self.top_speed_kmh / 3.6

    def compute_distance(self, time_s: float, entry_speed_mps: float) -> float:
        """Return the metres driven in `time_s` from `entry_speed_mps`, on a level, straight road."""
        initial_mps = min(entry_speed_mps, self.top_speed_mps)
        acceleration_s = min(time_s, (self.top_speed_mps - initial_mps) / self.acceleration)
        final_mps = initial_mps + self.acceleration * acceleration_s
        return (initial_mps + final_mps) / 2 * acceleration_s + final_mps * (time_s - acceleration_s)

    def compute_travel_time(self, distance_m: float, entry_speed_mps: float) -> float:
        """Return the seconds to drive `distance_m` from `entry_speed_mps`, on a level, straight road."""
        initial_mps = min(entry_speed_mps, self.top_speed_mps)
        final_mps = min(math.sqrt(initial_mps**2 + 2 * self.acceleration * distance_m), self.top_speed_mps)
        acceleration_s = (final_mps - initial_mps) / self.acceleration
        return acceleration_s + (distance_m - (initial_mps + final_mps) / 2 * acceleration_s) / final_mps


VEHICLES = {"car": VehicleLimits(3.5, 9.0, 1.0, 130.0), "truck": VehicleLimits(1.8, 7.0, 0.6, 100.0)}


def select_astm_rating(arrival_kmh: float) -> str | None:
    """Return the lowest rating whose test speed is at least `arrival_kmh`, or None."""
    return next((name for name, mph in ASTM_TESTED_MPH.items() if arrival_kmh <= mph * KMH_PER_MPH), None)
