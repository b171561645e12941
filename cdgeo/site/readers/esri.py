"""Linearization of the true curves of Esri JSON, which GDAL reads as null geometry."""

import json
import math
from typing import Any

import numpy as np

from cdgeo.errors import InputError

_ARC_STEP_RAD = np.radians(4)  # angle between arc vertices; GDAL's default for other formats
_BEZIER_POINT_COUNT = 24
_LINEAR_MEMBER_NAMES = {"curveRings": "rings", "curvePaths": "paths"}


def linearize_curves(data: bytes, source: str) -> bytes:
    """Return the valid JSON `data` with each curve replaced by short line segments."""
    if not any(f'"{name}"'.encode() in data for name in _LINEAR_MEMBER_NAMES):
        return data

    def linearize_member(member: dict[str, Any]) -> dict[str, Any]:
        for name in member.keys() & _LINEAR_MEMBER_NAMES:
            member[_LINEAR_MEMBER_NAMES[name]] = [_linearize_path(path) for path in member.pop(name)]
        return member

    try:
        return json.dumps(json.loads(data, strict=False, object_hook=linearize_member)).encode()
    except (ValueError, TypeError, LookupError, ArithmeticError) as error:
        raise InputError(
            f"{source} has a curve that is elliptic or malformed. Densify the curves, and export it again."
        ) from error


def _linearize_path(path: list[Any]) -> list[tuple[float, float]]:
    points: list[complex] = []
    for segment in path:
        is_curve = isinstance(segment, dict)
        points += _linearize_curve(points[-1], segment) if is_curve else [complex(*segment[:2])]
    return [(point.real, point.imag) for point in points]


def _linearize_curve(start: complex, curve: dict[str, Any]) -> list[complex]:
    """Return the points after `start` of a Bézier curve (b), or an arc by centre (a) or point (c)."""
    ((kind, values),) = curve.items()
    end, control = complex(*values[0][:2]), complex(*values[1][:2])
    if kind == "b":
        second_control = complex(*values[2][:2])
        t = np.linspace(0, 1, _BEZIER_POINT_COUNT)[1:-1]
        control_terms = 3 * t * (1 - t) * ((1 - t) * control + t * second_control)
        return [*((1 - t) ** 3 * start + control_terms + t**3 * end), end]
    if kind == "a" and values[6:] in ([], [1]):  # the ratio of an ellipse's axes
        return _linearize_arc(start, end, control, clockwise=bool(values[3]))
    if kind != "c":
        raise ValueError(kind)
    if start == end:
        return _linearize_arc(start, end, (start + control) / 2, clockwise=True)
    interior_point = (control - start) / (end - start)  # in a frame where the chord runs from 0 to 1
    if not interior_point.imag:
        return [end]
    centre = complex(0.5, (abs(interior_point) ** 2 - interior_point.real) / (2 * interior_point.imag))
    return _linearize_arc(start, end, start + centre * (end - start), clockwise=interior_point.imag > 0)


def _linearize_arc(start: complex, end: complex, centre: complex, *, clockwise: bool) -> list[complex]:
    sign = -1 if clockwise else 1
    sweep_rad = np.angle((end - centre) / (start - centre)) * sign % math.tau if start != end else math.tau
    angles = sign * np.linspace(0, sweep_rad, int(sweep_rad / _ARC_STEP_RAD) + 2)[1:-1]
    return [*(centre + (start - centre) * np.exp(1j * angles)), end]
