"""The notebook representation of a site: an SVG preview and a table of the features per role."""

from html import escape

import geopandas as gpd
import numpy as np
import shapely

SIZE_PX = 480  # the longer side of the preview
MARGIN_PX = 12
MAX_NAMES = 12
STYLES = {  # each role's fill and stroke, from the bottom layer to the top
    "boundary": ("#f7f5ef", "#7d8590"),
    "costly": ("#d3e3c4", "#9db98a"),
    "exclusions": ("#d8d5cc", "#aeaa9f"),
    "roads": ("none", "#5b6570"),
    "closures": ("#b3001b", "white"),
    "places": ("#ffffff", "#5b6570"),
    "targets": ("#d55e00", "#773311"),
    "doors": ("#ffffff", "#773311"),
    "starts": ("#0072b2", "white"),
}


def render_site_html(
    name: str, layers: dict[str, gpd.GeoDataFrame], crs: str, attribution: str | None
) -> str:
    """Return the HTML preview of a site. `layers` has one frame, in metres, per role in STYLES."""
    layers = {role: layers[role] for role in STYLES if len(layers[role])}
    geometries = {role: layer.geometry.to_numpy() for role, layer in layers.items()}
    low, high = shapely.total_bounds(np.concatenate(list(geometries.values()))).reshape(2, 2)
    scale = SIZE_PX / (high - low).max()
    width, height = (high - low) * scale + 2 * MARGIN_PX

    def to_pixels(xy: np.ndarray) -> np.ndarray:
        return np.asarray((xy - (low[0], high[1])) * (scale, -scale) + MARGIN_PX)

    svg = "".join(
        _render_svg_group(shapely.transform(role_geometries, to_pixels), *STYLES[role])
        for role, role_geometries in geometries.items()
    )
    rows = "".join(_render_table_row(role, layer) for role, layer in reversed(layers.items()))
    width_m, height_m = high - low
    caption = f"{width_m:,.0f} m by {height_m:,.0f} m. Results are in {crs}. {attribution or ''}"
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(name)}</b>: {escape(caption)}</p>'
        f'<svg role="img" aria-label="A sketch of the site" width="{width:.0f}" height="{height:.0f}" '
        f'style="background: white">{svg}</svg><table>{rows}</table></div>'
    )


def _render_table_row(role: str, layer: gpd.GeoDataFrame) -> str:
    names = layer["name"].tolist() if role in ("starts", "targets", "places") else []
    if len(names) > MAX_NAMES:
        names = [*names[:MAX_NAMES], "…"]
    fill, stroke = STYLES[role]
    swatch = f'<span style="color: {stroke if fill == "none" else fill}">■</span>'
    cells = f"{swatch}&nbsp;{role}", f"{len(layer):,}", escape("; ".join(names))
    return "<tr>" + "".join(f'<td style="text-align: left">{cell}</td>' for cell in cells) + "</tr>"


def _render_svg_group(geometries: np.ndarray, fill: str, stroke: str) -> str:
    parts = shapely.get_parts(shapely.get_parts(shapely.simplify(geometries, 0.5)))
    elements = "".join(_render_svg_element(part) for part in parts if not part.is_empty)
    return f'<g fill="{fill}" fill-rule="evenodd" stroke="{stroke}">{elements}</g>'


def _render_svg_element(part: shapely.Geometry) -> str:
    if isinstance(part, shapely.Point):
        return f'<circle cx="{part.x:.1f}" cy="{part.y:.1f}" r="5"/>'
    is_area = isinstance(part, shapely.Polygon)
    lines = shapely.get_rings(part) if is_area else [part]
    path = "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y, *_ in line.coords) for line in lines)
    return f'<path d="{path}"/>' if is_area else f'<path d="{path}" fill="none"/>'
