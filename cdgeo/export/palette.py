"""The named colours, and the colours of targets, containment classes and sweep curves."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import shapely

from cdgeo.arrays import Floats, Ints
from cdgeo.results.layers import PlanLayers

# Six Okabe-Ito colours, then the four most distant from them under each colour vision deficiency.
OKABE_ITO = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
TARGETS = (*OKABE_ITO, "#773311", "#99bb66", "#4433aa", "#9988ff")
TINT_STRENGTH = 0.4  # weight of a target's colour, blended with white, in its building's fill
FOREGROUND = "#1d2329"
MUTED = "#5b6570"
SHARED = "#30363d"
OTHER = "#9aa1a9"
WHITE = "#ffffff"
GROUND = "#f7f5ef"
EXCLUSION = "#d8d5cc"
DRIVABLE = "#ece5c8"
FENCE = "#8c7a5b"
ALERT = "#b3001b"
PERIMETER = "#ffd21f"
RESPONDER = "#0b3d91"
CONTAINMENT = ("#ef6a6a", "#f7abab", "#fbdcdc")  # from the shortest off-road time to the longest
STAGES = ("#73005f", "#a0108a", "#cc2fb4", "#e56bd2", "#f2a0e4")  # of barrier lines, from first to last
SECURED = STAGES[1]


def assign_target_colours(layers: PlanLayers) -> list[str]:
    """Return a colour per target. Once all are used, reuse the one whose nearest use is farthest away."""
    xy = shapely.get_coordinates(layers.targets.geometry.to_numpy())
    colour_index = np.arange(len(xy))
    for target in range(len(TARGETS), len(xy)):
        nearest = np.full(len(TARGETS), np.inf)
        np.minimum.at(nearest, colour_index[:target], np.hypot(*(xy[:target] - xy[target]).T))
        colour_index[target] = nearest.argmax()
    return [TARGETS[i] for i in colour_index]


def compute_containment_breaks(layers: PlanLayers) -> Floats:
    """Return the upper limit, in seconds, of each colour class in `CONTAINMENT`.

    The classes are equal intervals from the summary's `offroad_s` to its `warning_s`.
    """
    return np.linspace(layers.summary["offroad_s"], layers.summary["warning_s"], len(CONTAINMENT) + 1)[1:]


def classify_containment(layers: PlanLayers) -> Ints:
    """Return the index into `CONTAINMENT` of each containment segment."""
    offroad_s = layers.containment["offroad_s"].to_numpy(float)
    return np.asarray(np.searchsorted(compute_containment_breaks(layers)[:-1], offroad_s, "right"))


def lighten_colour(colour: str) -> str:
    """Blend `colour` with white, for the fill of a target's building."""
    channels = bytes.fromhex(colour[1:])
    return "#" + bytes(round(255 - TINT_STRENGTH * (255 - channel)) for channel in channels).hex()


def compute_shared_width_ratio(layers: PlanLayers) -> float:
    """Return a shared road's line width relative to a dedicated approach's; smaller if there are many."""
    return float(np.clip(np.sqrt(300 / max((layers.roads["kind"] == "shared").sum(), 1)), 0.12, 1))


def select_text_colour(background: str) -> str:
    """Return white or `FOREGROUND`, whichever has more contrast on `background`."""
    red, green, blue = bytes.fromhex(background[1:])
    return FOREGROUND if 0.299 * red + 0.587 * green + 0.114 * blue > 140 else WHITE


def iter_sweep_curves(table: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """Yield a label, a colour and the rows for each `max_detour`. The label is "" if there is only one."""
    groups = table.reset_index(drop=True).sort_values("budget").groupby("max_detour", dropna=False)
    for (max_detour, rows), colour in zip(groups, itertools.cycle(TARGETS)):
        label = f"detour up to {max_detour:g}×" if np.isfinite(max_detour) else "any detour"
        yield label if len(groups) > 1 else "", colour, rows
