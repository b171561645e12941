"""Recover the straights and circular arcs of a road from its polyline."""

import cmath
import math
from typing import NamedTuple

import numpy as np
import shapely

from cdgeo.arrays import Complexes, as_complex

MAX_SAGITTA_M = 0.047  # between an arc and a chord, so that CAD and GIS agree within 5 cm
RADIAL_TOLERANCE_M = 0.002  # allows for the distortion of a circle by reprojection
CHORD_LENGTH_TOLERANCE = 0.005  # relative difference between the chords of one arc, for the same reason


class AlignmentElement(NamedTuple):
    """A straight, or an arc."""

    start: complex
    end: complex
    sweep_rad: float  # counterclockwise; 0 for a straight

    @property
    def centre(self) -> complex:
        """An arc's centre."""
        return self.start + (self.end - self.start) / (1 - cmath.exp(1j * self.sweep_rad))

    @property
    def radius(self) -> float:
        """An arc's radius."""
        return abs(self.start - self.centre)

    @property
    def length(self) -> float:
        """The distance along the element."""
        return self.radius * abs(self.sweep_rad) if self.sweep_rad else abs(self.end - self.start)


def fit_alignment_elements(line: shapely.LineString, length_m: float) -> list[AlignmentElement]:
    """Split `line` into elements. Two or more equal chords that lie close to one circle form an arc."""
    points = as_complex(shapely.get_coordinates(shapely.remove_repeated_points(line)))
    units_per_metre = line.length / length_m if length_m else 1.0
    elements, first = [], 0
    while first < len(points) - 1:
        last, sweep_rad = first + 1, 0.0
        while last + 1 < len(points) and (
            extended_sweep_rad := _fit_arc_sweep(points[first : last + 2], units_per_metre)
        ):
            last, sweep_rad = last + 1, extended_sweep_rad
        elements.append(AlignmentElement(complex(points[first]), complex(points[last]), sweep_rad))
        first = last
    return elements


def _fit_arc_sweep(points: Complexes, units_per_metre: float) -> float:
    """Return the sweep angle in radians of the arc through `points`, or 0 if they do not form an arc."""
    chords = np.diff(points)
    lengths, turns = np.abs(chords), np.angle(chords[1:] / chords[:-1])
    sweep_rad = float(turns.mean()) * len(chords)
    if np.ptp(lengths) > CHORD_LENGTH_TOLERANCE * lengths[0] or not 1e-6 < abs(sweep_rad) < math.pi:
        return 0.0
    arc = AlignmentElement(0j, complex(points[-1] - points[0]), sweep_rad)
    radial_error = np.abs(np.abs(points - points[0] - arc.centre) - arc.radius).max()
    sagitta = lengths.max() ** 2 / (8 * arc.radius)
    is_circular = radial_error < RADIAL_TOLERANCE_M * units_per_metre
    return sweep_rad if is_circular and sagitta < MAX_SAGITTA_M * units_per_metre else 0.0
