"""map.html: a folium map and a metrics panel in one file that makes no network request.

folium renders all its input through Jinja into HTML, so user text must not pass through it. The panel is
rendered with autoescaping, the features are serialized as JSON, and both are inserted verbatim.
"""

import base64
import json
import re
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import folium
import jinja2
from branca.element import Element, Figure, MacroElement
from markupsafe import escape
from xstatic.pkg import leaflet

from cdgeo.export import text
from cdgeo.export.webmap.features import build_map_features
from cdgeo.export.webmap.panel import build_panel_context
from cdgeo.export.webmap.tiles import resolve_basemaps
from cdgeo.results.layers import PlanLayers
from cdgeo.site.local_grid import require_georeferenced
from cdgeo.site.projection import is_local_grid

ASSETS_DIRECTORY = files("cdgeo.export.webmap") / "assets"
PANEL_TEMPLATE = jinja2.Template(
    (ASSETS_DIRECTORY / "panel.html").read_text("utf-8"),
    autoescape=True,
    trim_blocks=True,
    lstrip_blocks=True,
)


def build_map(layers: PlanLayers, *, basemap: str | None = None) -> folium.Map:
    """Return the map of `layers`. Tiles load only on request, as they disclose the site's location."""
    return build_multi_layout_map([layers], basemap=basemap)


def build_multi_layout_map(
    layouts: Sequence[PlanLayers], *, basemap: str | None = None, chart: dict[str, Any] | None = None
) -> folium.Map:
    """Return a map that shows one of a site's `layouts` at a time, selected on `chart`."""
    tiles = resolve_basemaps(basemap)
    layouts = [layers.with_display_names() for layers in layouts]
    if basemap:
        require_georeferenced(layouts[0].roads.crs, "A basemap")
    features = build_map_features(layouts)
    features.update(basemap=basemap, tiles=None if is_local_grid(layouts[0].roads.crs) else tiles)
    webmap = _OfflineMap(features["focus"][0], tiles=None, max_zoom=21, zoom_snap=0, font_size="13px")
    init_script = f"showLayouts({webmap.get_name()}, {_serialize_script_json(features)});"
    _RawSections(
        header=f"<title>{escape(text.format_title(layouts[0]))}</title><style>{_read_asset('map.css')}</style>"
        '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
        html=PANEL_TEMPLATE.render(build_panel_context(layouts), chart=chart),
        script="".join(map(_read_asset, ("labels.js", "works.js", "print.js", "map.js"))) + init_script,
    ).add_to(webmap)
    return webmap


def render_map_html(webmap: folium.Map) -> bytes:
    """Return the HTML page of `webmap`."""
    return webmap.get_root().render().replace("<html>", '<html lang="en">', 1).encode()


class _RawElement(Element):
    """Text that is inserted into the page verbatim."""

    def __init__(self, content: str) -> None:
        super().__init__()
        self.content = content

    def render(self, **kwargs: Any) -> str:
        return self.content


class _RawSections(MacroElement):
    """Verbatim text for the page's `header`, `html` and `script` sections."""

    def __init__(self, **sections: str) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.sections = sections

    def render(self, **kwargs: Any) -> Any:
        for section, content in self.sections.items():
            getattr(self.get_root(), section).add_child(_RawElement(content), name=self.get_name())


class _OfflineMap(folium.Map):
    """A map that embeds Leaflet and omits the other libraries that folium would fetch."""

    glyphicons_css = ""

    def __init__(self, location: Sequence[float], **options: Any) -> None:
        super().__init__(location, **options)
        self.default_js, self.default_css = [], []
        self.options["maxZoom"] = options["max_zoom"]
        figure = self.get_root()
        assert isinstance(figure, Figure)
        figure.header.add_child(_RawElement(_inline_leaflet_assets()), name="leaflet")


def _inline_leaflet_assets() -> str:
    directory = Path(leaflet.BASE_DIR)

    def inline_image(match: re.Match[str]) -> str:
        return f"url(data:image/png;base64,{base64.b64encode((directory / match[1]).read_bytes()).decode()})"

    style = re.sub(r"url\((images/[\w.-]+)\)", inline_image, (directory / "leaflet.css").read_text("utf-8"))
    script = re.sub(r"//# sourceMappingURL=.*", "", (directory / "leaflet.js").read_text("utf-8"))
    return f"<style>{style}</style><script>{script}</script>"


def _read_asset(name: str) -> str:
    return (ASSETS_DIRECTORY / name).read_text("utf-8")


def _serialize_script_json(value: object) -> str:
    """Return `value` as JSON with `<` escaped, so that no string can close the script element."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
