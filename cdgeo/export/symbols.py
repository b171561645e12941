"""The one table of symbols. The plots, the web map, the QGIS styles, KML and DXF all draw from it."""

from typing import Literal, NamedTuple

from cdgeo.export import palette
from cdgeo.export.palette import ALERT, FOREGROUND, MUTED, WHITE

# "stop" is a no-entry sign on the web map, and a cross elsewhere.
type MarkerShape = Literal["circle", "square", "diamond", "triangle", "pentagon", "stop"]
type LineStyle = Literal["solid", "dashed", "dotted", "beads", "centre_line"]

# The dash and gap lengths of each line style, in line widths.
DASHES = {
    "solid": (),
    "dashed": (4, 1.5),
    "dotted": (1.2, 0.8),
    "beads": (0.01, 1.5),
    "centre_line": (2.5, 2.5),
}


class Stroke(NamedTuple):
    """One pass of a line symbol."""

    colour: str
    width_pt: float
    dashes: tuple[float, ...] = ()  # in multiples of `width_pt`
    cap: Literal["butt", "round"] = "butt"


class Symbol(NamedTuple):
    """A legend label, and the style of its features."""

    label: str
    shape: MarkerShape | LineStyle | Literal["area"]
    colour: str  # of a line, or the fill of a marker or an area
    size_pt: float = 0  # the width of a line or a marker
    outline: str = WHITE
    outline_pt: float = 0.8
    is_filled: bool = True
    # Alternatives to `colour`. A kind of work item that has them is coloured by stage, first to last.
    shades: tuple[str, ...] = ()

    def with_scale(self, scale: float) -> Symbol:
        """Return a copy whose sizes are multiplied by `scale`."""
        return self._replace(size_pt=scale * self.size_pt, outline_pt=scale * self.outline_pt)

    @property
    def strokes(self) -> list[Stroke]:
        """The strokes of a line, from bottom to top. Empty for a marker or an area."""
        if self.shape not in DASHES:
            return []
        stroke = Stroke(self.colour, self.size_pt, DASHES[self.shape])
        if self.shape == "beads":
            return [Stroke(self.colour, 0.35 * self.size_pt), stroke._replace(cap="round")]
        if self.shape == "centre_line":
            return [stroke._replace(dashes=()), Stroke(WHITE, 0.4 * self.size_pt, stroke.dashes)]
        return [stroke]


# In legend order.
SYMBOLS = {
    # One for each key of `WORK_KINDS`.
    "road": Symbol("New road", "centre_line", palette.SHARED, 2.8),
    "closure": Symbol("Fixed barrier", "stop", ALERT, 8, outline_pt=0.6),
    "gate": Symbol("Gate that help opens", "stop", palette.RESPONDER, 8, outline_pt=0.6),
    "barrier_line": Symbol("Barrier line", "beads", palette.SECURED, 3.4, shades=palette.STAGES),
    # The existing site and its assessment.
    "start": Symbol("Start", "square", FOREGROUND, 10, outline_pt=1),
    "entry_point": Symbol("Other way in, open", "square", WHITE, 6.5, FOREGROUND, 1.3),
    "junction": Symbol("Fork", "diamond", WHITE, 5.5, FOREGROUND, 1.1),
    "shared": Symbol("Shared road", "solid", palette.SHARED, 2.8),
    "private": Symbol("To one target only", "solid", palette.TARGETS[0], 2.8, shades=palette.TARGETS[:3]),
    "other": Symbol("Other road", "solid", palette.OTHER, 1.2),
    "baseline": Symbol("Compare on the map", "dotted", FOREGROUND, 1.8),
    "existing_closure": Symbol("Barrier today", "stop", MUTED, 6, outline_pt=0.6),
    "responder": Symbol("Help comes from here", "pentagon", palette.RESPONDER, 8),
    "place": Symbol("Place, no warning", "pentagon", "#59636e", 10),
    "door": Symbol("Door", "triangle", WHITE, 6, FOREGROUND, 1.1),
    "target": Symbol("Other target", "circle", palette.OTHER, 10),
    "critical_target": Symbol("Weakest target", "circle", WHITE, 11, ALERT, 1.8, is_filled=False),
    "shortcut": Symbol("Fastest shortcut", "dotted", ALERT, 1.8),
    "blocked_shortcut": Symbol("Blocked shortcut", "dotted", MUTED, 1.1),
    "containment": Symbol(
        "Road to line, dark first", "solid", palette.CONTAINMENT[0], 9, shades=palette.CONTAINMENT
    ),
    "perimeter": Symbol("Must stop a vehicle", "solid", palette.PERIMETER, 5.5),
    "building": Symbol("Target building", "area", "#99c7e0", 0, palette.TARGETS[0], 0.9),
    "drivable": Symbol("No roads, but drivable", "area", palette.DRIVABLE, 0, "#aeaa9f", 0.5),
    "high_cost_area": Symbol("Costly ground", "area", "#d3e3c4", 0, "#9db98a", 0.5),
    "exclusion": Symbol("Off limits", "area", palette.EXCLUSION, 0, "#aeaa9f", 0.5),
    "fence": Symbol("Fence", "dashed", palette.FENCE, 0.9),
    "obstacle": Symbol("Obstacle", "circle", palette.FENCE, 4, WHITE, 0.3),
    "coastline": Symbol("Coastline", "solid", "#5b9bd5", 1.2),
    "violation": Symbol("Breaks a road rule", "triangle", palette.PERIMETER, 10, ALERT, 1.4),
    "contour": Symbol("Contours", "solid", "#b08d57", 0.5),
    "grade": Symbol("Steepest grade", "area", WHITE, 0, MUTED, 0.5),
    "boundary": Symbol("Boundary", "area", palette.GROUND, 0, "#7d8590", 1.1),
    # Highlights on the web map.
    "critical_entry_point": Symbol("Other way in, open", "square", WHITE, 7.5, ALERT, 2.2),
    "selected_junction": Symbol("Fork", "diamond", "#ffe14d", 8, FOREGROUND, 1.9),
    "shortcut_origin": Symbol("Start of a shortcut", "circle", WHITE, 5.6, ALERT, 1.9),
}
