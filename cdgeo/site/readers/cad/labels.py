"""Name a drawing's features from the nearest text labels."""

import re
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.site.readers.layer import LAYER_SEPARATOR, Layer

_RADIUS_IN_TEXT_HEIGHTS = 10  # larger text may be farther from its feature
_MAX_COMPACT_RADII = 8  # a larger shape is not a building or symbol, so text inside does not name it
_MEASUREMENT = re.compile(r"\d[.,]\d|^[\W\d]*(m|ft|m2|m²|ha)$")  # a level or a size, such as FFL 115.05


def assign_feature_names(layers: list[Layer]) -> list[Layer]:
    """Set `name` in the `layers` of one drawing: from a block attribute, or else the nearest label."""
    drawing = layers[0].drawing
    assert drawing is not None
    features = pd.concat(
        [layer.frame.reindex(columns=["cad_name", "geometry"]).assign(layer=layer.name) for layer in layers],
        ignore_index=True,
    )
    names = features["cad_name"].astype(object).to_numpy(copy=True, na_value="")
    geometries, is_compact = _build_label_geometries(features.geometry.to_numpy(), drawing.label_radius)
    layer_names = {layer.name for layer in layers}
    # A layer's own labels come first, and general labels name only buildings and symbols.
    for label_layer, labels in sorted(drawing.labels.groupby("layer"), key=lambda group: not group[0]):
        on_layer = {name for name in layer_names if label_layer in [name, *name.split(LAYER_SEPARATOR)]}
        rows = np.flatnonzero(features["layer"].isin(on_layer) if label_layer else is_compact)
        for row, text in _match_labels(labels, geometries[rows], drawing.label_radius).items():
            names[rows[row]] = names[rows[row]] or text
    end_offsets = np.cumsum([len(layer.frame) for layer in layers])
    return [
        replace(layer, frame=layer.frame.assign(name=feature_names))
        for layer, feature_names in zip(layers, np.split(names, end_offsets[:-1]), strict=True)
    ]


def _build_label_geometries(shapes: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the geometries to which label distances are measured, and a mask of the compact ones."""
    is_compact = 2 * shapely.minimum_bounding_radius(shapes) <= _MAX_COMPACT_RADII * radius
    geometries = shapes.copy()
    is_ring = shapely.is_ring(shapes)
    geometries[is_ring] = [shapely.Polygon(ring) for ring in shapes[is_ring]]
    return geometries, is_compact | (len(shapes) == 1)


def _match_labels(labels: gpd.GeoDataFrame, geometries: np.ndarray, radius: float) -> dict[int, str]:
    """Assign each of `labels` to the nearest geometry, and return the best label by geometry index."""
    (label_index, feature_index), distance = shapely.STRtree(geometries).query_nearest(
        labels.geometry.array, return_distance=True
    )
    matches = labels.iloc[label_index]
    centroids = shapely.centroid(geometries[feature_index])
    pairs = pd.DataFrame(
        {
            "is_measurement": [bool(_MEASUREMENT.search(text)) for text in matches["text"]],
            "distance": distance,
            "negative_height": -matches["height"].to_numpy(float),
            "off_centre": shapely.distance(centroids, matches.geometry.to_numpy()),
            "area": shapely.area(geometries[feature_index]),
            "label": label_index,
            "feature": feature_index,
            "text": matches["text"].to_numpy(),
        }
    )
    max_distance = np.maximum(radius, -_RADIUS_IN_TEXT_HEIGHTS * pairs["negative_height"])
    pairs = pairs[distance <= max_distance].sort_values("area", kind="stable").drop_duplicates("label")
    sort_keys = ["is_measurement", "distance", "negative_height", "off_centre"]
    best = pairs.sort_values(sort_keys).drop_duplicates("feature")
    return dict(zip(best["feature"], best["text"], strict=True))
