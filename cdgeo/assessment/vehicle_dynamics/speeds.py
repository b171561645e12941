"""The maximum speed at each point of a line, for a vehicle that does not brake for the end of the line."""

import numpy as np

from cdgeo.arrays import ROUNDING_TOLERANCE, Complexes, Floats
from cdgeo.model.vehicle_limits import GRAVITY_MPS2, VehicleLimits


def compute_speeds(
    points: Complexes, heights: Floats, limits: VehicleLimits, entry_speed: float
) -> tuple[Floats, Floats]:
    """Return the speed in m/s at each of `points`, and the seconds since the first.

    To keep the time conservative, no slope slows a vehicle at full power or accelerates one at full braking.
    """
    legs, rise = np.diff(points), np.diff(heights)
    run = np.maximum(abs(legs), ROUNDING_TOLERANCE)
    length = np.hypot(run, rise)
    curvature = np.pad(abs(np.angle(legs[1:] * legs[:-1].conj())) / (run[1:] + run[:-1]) * 2, 1)
    max_lateral_acceleration = limits.friction * GRAVITY_MPS2

    # The square of the speed changes by twice the acceleration times the distance.
    max_squared = np.minimum(
        max_lateral_acceleration / np.maximum(curvature, ROUNDING_TOLERANCE), limits.top_speed_mps**2
    )
    max_squared[0] = min(max_squared[0], entry_speed**2)
    gain = 2 * np.maximum(limits.acceleration * length - GRAVITY_MPS2 * rise, 0)
    loss = 2 * np.maximum(limits.braking * length + GRAVITY_MPS2 * rise, 0)
    squared = _limit_increase(_limit_increase(max_squared, gain)[::-1], loss[::-1])[::-1]
    speed = np.sqrt(squared)
    return speed, np.append(0.0, (2 * length / (speed[1:] + speed[:-1])).cumsum())


def _limit_increase(upper_bounds: Floats, max_increase: Floats) -> Floats:
    """Return the largest values within `upper_bounds` that increase by at most `max_increase` per step."""
    total = np.append(0.0, max_increase.cumsum())
    return np.asarray(total + np.minimum.accumulate(upper_bounds - total))
