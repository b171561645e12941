"""Each target's off-road warning time and fastest path, and the road sections that need containment."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Floats, Geometries, Ints
from cdgeo.assessment.offroad.offroad_problem import AdversaryPath, OffroadProblem
from cdgeo.assessment.offroad.travel import find_fastest_path, search_travel_times
from cdgeo.model.objective import compute_score
from cdgeo.model.vehicle import Vehicle
from cdgeo.parallel.runner import count_cores

MIN_SAVING_FRACTION = 0.005  # of the warning time; a shortcut that saves less needs no containment
TIME_BIN_COUNT = 10  # a containment section spans at most one of this many equal time bins
_NO_EXPOSURE = np.empty(0, np.int64), np.empty(0)


class OffroadWarning(NamedTuple):
    """Off-road warning times, shortcuts and containment. Geometry is in local metres."""

    warning_time_s: Floats  # for each target
    shortcuts: Geometries  # for each target; its own road if no shortcut is faster
    containment: Geometries  # road sections to contain, to preserve the minimum on-road warning time
    containment_time_s: Floats  # the minimum arrival time of a vehicle that leaves each section
    vehicle: Vehicle

    @property
    def paths(self) -> list[AdversaryPath]:
        """The fastest path to each target."""
        return list(map(AdversaryPath, self.warning_time_s, self.shortcuts, strict=True))

    def compute_score(self, target_weights: Floats) -> float:
        """Return the minimum warning time over `target_weights`, converted to metres at road speed."""
        return compute_score(self.vehicle.to_metres(self.warning_time_s), target_weights)


def measure_offroad_warning(problems: list[OffroadProblem]) -> OffroadWarning:
    """Measure each target's off-road warning time."""
    min_warning_s = min(problem.road_path.time_s for problem in problems)

    def measure_target(problem: OffroadProblem) -> tuple[AdversaryPath, Ints, Floats]:
        if not problem.road_path.time_s:
            return problem.road_path, *_NO_EXPOSURE
        horizon_s = min_warning_s or problem.road_path.time_s
        times = search_travel_times(problem, horizon_s)
        threshold_s = (1 - MIN_SAVING_FRACTION) * min_warning_s
        segments, seconds = times.find_exposed_segments(threshold_s) if times else _NO_EXPOSURE
        return find_fastest_path(problem, horizon_s, times), segments, seconds

    with ThreadPoolExecutor(count_cores()) as executor:
        paths, segments, seconds = zip(*executor.map(measure_target, problems), strict=True)
    roads, vehicle = problems[0].roads, problems[0].vehicle
    earliest_s = np.full(len(roads.lines), np.inf)
    np.minimum.at(earliest_s, np.concatenate(segments), np.concatenate(seconds))
    lines = shapely.simplify([path.line for path in paths], 1e-6)
    warning_times = np.array([path.time_s for path in paths])
    containment = _merge_exposed_segments(roads.lines, earliest_s, min_warning_s)
    return OffroadWarning(warning_times, lines, *containment, vehicle)


def _merge_exposed_segments(
    segments: Geometries, earliest_s: Floats, min_warning_s: float
) -> tuple[Geometries, Floats]:
    """Merge exposed `segments` in the same time bin. Return the sections and each one's minimum time."""
    exposed = np.flatnonzero(np.isfinite(earliest_s))
    if not len(exposed):
        return np.empty(0, object), np.empty(0)
    raw_bin = (TIME_BIN_COUNT * earliest_s[exposed] / min_warning_s).astype(int)
    time_bin = np.unique(raw_bin, return_inverse=True)[1]
    order = np.argsort(time_bin, kind="stable")
    merged = shapely.line_merge(shapely.multilinestrings(segments[exposed[order]], indices=time_bin[order]))
    sections = shapely.get_parts(merged)
    midpoints = shapely.line_interpolate_point(segments[exposed], 0.5, normalized=True)
    seconds = np.full(len(sections), np.inf)
    np.minimum.at(seconds, shapely.STRtree(sections).nearest(midpoints), earliest_s[exposed])
    order = np.argsort(seconds, kind="stable")
    return shapely.simplify(sections[order], 1e-6), seconds[order]
