"""The minimum-curvature line within a road's width.

Each station of a line gets a lateral offset, bounded by the road's edges. The bending energy is quadratic
in the offsets, and each station is coupled only to its neighbours, so all roads are solved together as one
banded system. The stations are then resampled, and the process repeats.
"""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.linalg import solveh_banded

from cdgeo.arrays import Complexes, Floats, Geometries, Ints, Mask, as_complex, expand_counts

STATION_SPACING_M = 2.0  # well below the radius at which a vehicle takes a right angle
MIN_INTERVALS = 4
CHAINAGE_GAP_M = 1.0  # any positive value; separates the roads on one chainage axis
MAX_ITERATIONS = 12  # a street corner takes about six, and a designed curve two
CONVERGENCE_RATIO = 0.99  # an iteration that retains more bending energy changes the time by under 0.3%
BENDING_TOLERANCE = 1e-4  # bending energy that is too small to slow a vehicle
DISC_OFFSETS = np.arange(-12, 13)  # the union of these discs around a station approximates the road
DISC_SPACING = 0.25  # in radii; the union is then within 1% of the road's width
MIN_OFFSET_M = 1e-3  # on either side, since the solver needs a strictly feasible interior
BARRIER_WEIGHTS = np.geomspace(1e-1, 1e-8, 12)  # log-barrier weight of each Newton step
FRACTION_TO_BOUNDARY = 0.99  # the maximum fraction of the distance to a bound in one step


class Stations(NamedTuple):
    """Points along several lines, concatenated."""

    points: Complexes
    chainage: Floats  # along the road's centre line; cumulative across roads
    line: Ints

    @property
    def first_indices(self) -> Ints:
        """The index of each line's first station."""
        return np.flatnonzero(np.diff(self.line, prepend=-1))

    @property
    def last_indices(self) -> Ints:
        """The index of each line's last station."""
        return np.flatnonzero(np.diff(self.line, append=-1))

    @property
    def is_inner(self) -> Mask:
        """Whether each station has a neighbour on both sides."""
        return np.pad(self.line[2:] == self.line[:-2], 1)

    def interpolate_points(self, chainage: Floats) -> Complexes:
        """Return the points at `chainage`."""
        return np.asarray(np.interp(chainage, self.chainage, self.points))


def build_centre_stations(roads: Geometries) -> Stations:
    """Return a station at each vertex of `roads`."""
    xy, line = shapely.get_coordinates(roads, return_index=True)
    return Stations(as_complex(xy), _compute_chainage(as_complex(xy), line), line)


def compute_racing_lines(centre: Stations, max_offset_m: float) -> Stations:
    """Return the minimum-curvature lines within `max_offset_m` of `centre`, with the same endpoints."""
    stations, bending = centre, np.full(len(centre.first_indices), np.inf)
    for _ in range(MAX_ITERATIONS):
        resampled = _resample_stations(stations)
        stations = _optimize_offsets(resampled, _compute_offset_bounds(resampled, centre, max_offset_m))
        previous_bending, bending = bending, _compute_bending_energy(stations)
        if (bending > CONVERGENCE_RATIO * previous_bending - BENDING_TOLERANCE).all():
            break
    return stations


def _compute_bending_energy(stations: Stations) -> Floats:
    """Return each line's sum of squared second differences."""
    bends = np.pad(abs(np.diff(stations.points, 2)), 1) * stations.is_inner
    return np.asarray(np.add.reduceat(bends**2, stations.first_indices))


def _compute_chainage(points: Complexes, line: Ints) -> Floats:
    steps = np.where(np.diff(line) == 0, abs(np.diff(points)), CHAINAGE_GAP_M)
    return np.append(0.0, steps.cumsum())


def _resample_stations(stations: Stations) -> Stations:
    """Return evenly spaced stations on the same lines."""
    chainage = _compute_chainage(stations.points, stations.line)
    begin = chainage[stations.first_indices]
    length = chainage[stations.last_indices] - begin
    count = np.maximum(length // STATION_SPACING_M, MIN_INTERVALS).astype(np.int64)
    line, index = expand_counts(count + 1)
    new_chainage = begin[line] + length[line] * index / count[line]
    points = np.interp(new_chainage, chainage, stations.points)
    return Stations(points, np.interp(new_chainage, chainage, stations.chainage), line)


class _OffsetBounds(NamedTuple):
    """For each station, the left normal and the bounds of the offset along it."""

    normal: Complexes
    low: Floats
    high: Floats


def _compute_offset_bounds(stations: Stations, centre: Stations, max_offset_m: float) -> _OffsetBounds:
    """Find where each station's normal leaves the road. The endpoints of a line are fixed."""
    points, line = stations.points, stations.line
    normal = 1j * np.exp(1j * np.angle(np.roll(points, -1) - np.roll(points, 1)))
    spacing = max(DISC_SPACING * max_offset_m, MIN_OFFSET_M)
    first, last = (centre.chainage[rows][line, None] for rows in (centre.first_indices, centre.last_indices))
    discs = centre.interpolate_points((stations.chainage[:, None] + spacing * DISC_OFFSETS).clip(first, last))
    local_centres = (discs - points[:, None]) * normal.conj()[:, None]  # lateral and longitudinal coordinates
    intersects = abs(local_centres.imag) < max_offset_m
    half_chord = np.sqrt(np.maximum(max_offset_m**2 - local_centres.imag**2, 0))
    low = np.where(intersects, local_centres.real - half_chord, np.inf).min(axis=1)
    high = np.where(intersects, local_centres.real + half_chord, -np.inf).max(axis=1)
    is_free = intersects.any(axis=1) & stations.is_inner
    low, high = is_free * np.minimum(low, 0), is_free * np.maximum(high, 0)
    return _OffsetBounds(normal * is_free, low - MIN_OFFSET_M, high + MIN_OFFSET_M)


def _optimize_offsets(stations: Stations, bounds: _OffsetBounds) -> Stations:
    """Offset `stations` within `bounds` to minimise the bending energy."""
    bends = stations.is_inner * 1.0
    before, after = np.roll(bends, 1), np.roll(bends, -1)
    weights = np.array([before + 4 * bends + after, -2 * (bends + after), after])
    normal = bounds.normal
    bands = weights * np.array([(normal * np.roll(normal, -band).conj()).real for band in range(3)])
    gradient = (normal.conj() * _multiply_banded(weights, stations.points)).real
    offsets = _solve_bounded_qp(bands, gradient, bounds.low, bounds.high, stations)
    return stations._replace(points=stations.points + normal * offsets)


def _multiply_banded(bands: Floats, values: Floats | Complexes) -> Floats | Complexes:
    """Multiply `values` by the symmetric matrix whose diagonal and two subdiagonals are `bands`."""
    product = bands[0] * values
    for band in (1, 2):
        product[band:] += bands[band, :-band] * values[:-band]
        product[:-band] += bands[band, :-band] * values[band:]
    return np.asarray(product)


def _solve_bounded_qp(
    bands: Floats, gradient: Floats, low: Floats, high: Floats, stations: Stations
) -> Floats:
    """Minimise x'Bx / 2 + gradient'x for `low` <= x <= `high`, by the primal-dual interior-point method."""
    first_indices, x = stations.first_indices, (low + high) / 2

    def compute_step_length(values: Floats, change: Floats) -> Floats:
        """Return the fraction of `change` that keeps `values` positive, separately for each line."""
        max_ratio = np.maximum.reduceat((-change / values).max(axis=0), first_indices)
        return np.asarray(FRACTION_TO_BOUNDARY / np.maximum(max_ratio, FRACTION_TO_BOUNDARY))[stations.line]

    signs = np.array([[1.0], [-1.0]])
    duals = BARRIER_WEIGHTS[0] / np.array([x - low, high - x])
    for weight in BARRIER_WEIGHTS:
        slacks = np.array([x - low, high - x])
        scaling, target_duals = duals / slacks, weight / slacks
        matrix = np.vstack([bands[0] + scaling.sum(axis=0), bands[1:]])
        rhs = target_duals[0] - target_duals[1] - _multiply_banded(bands, x) - gradient
        step = solveh_banded(matrix, rhs, lower=True, check_finite=False)
        change = target_duals - duals - scaling * signs * step
        x = x + compute_step_length(slacks, signs * step) * step
        duals = duals + compute_step_length(duals, change) * change
    return np.asarray(x)
