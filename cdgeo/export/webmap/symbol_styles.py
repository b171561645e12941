"""Convert a `Symbol` to Leaflet path options, and to the CSS of an icon."""

from typing import Any
from urllib.parse import quote

from cdgeo.export.symbols import Symbol

PIXELS_PER_PT = 1.6
KEY_WIDTH_PX, AREA_HEIGHT_PX = 24, 12  # of the icon of a line or an area
MARKER_POLYGONS = {  # within the square from -1 to 1
    "square": "-1,-1 1,-1 1,1 -1,1",
    "diamond": "0,-1.3 1.3,0 0,1.3 -1.3,0",
    "triangle": "0,-1 1,1 -1,1",
    "pentagon": "0,-1 1,-.24 .62,1 -.62,1 -1,-.24",
}


def build_symbol_style(key: str, symbol: Symbol) -> dict[str, Any]:
    """Return what the map's script needs to draw `symbol`. `key` becomes the CSS class."""
    style = {"key": key, "icon": format_icon_css(symbol), "strokes": build_path_options(symbol)}
    return style | {"label": symbol.label, "shades": symbol.shades}


def build_path_options(symbol: Symbol) -> list[dict[str, Any]]:
    """Return the Leaflet options of each pass that draws `symbol`. A marker becomes a dot."""
    if symbol.shape == "area":
        outline = {"color": symbol.outline, "weight": _to_pixels(symbol.outline_pt)}
        return [outline | {"fill": True, "fillColor": symbol.colour, "fillOpacity": 1, "fillRule": "nonzero"}]
    return [
        {
            "color": stroke.colour,
            "weight": _to_pixels(stroke.width_pt),
            "dashArray": " ".join(str(_to_pixels(dash * stroke.width_pt)) for dash in stroke.dashes) or None,
            "lineCap": stroke.cap,
        }
        for stroke in symbol.strokes
    ] or [{"color": symbol.colour, "weight": _to_pixels(symbol.size_pt), "smoothFactor": 0}]


def format_icon_css(symbol: Symbol) -> str:
    """Return the inline style of an element that shows `symbol` as a map marker or a legend key."""
    size_px, outline_px = _to_pixels(symbol.size_pt), _to_pixels(symbol.outline_pt)
    width = height = size_px + 2 * outline_px
    if symbol.strokes:
        width, height, shapes = KEY_WIDTH_PX, size_px, _format_line_svg(symbol)
    elif symbol.shape == "area":
        width, height = KEY_WIDTH_PX, AREA_HEIGHT_PX
        shapes = f"<path d='M-10-5.5h20v11h-20z' fill='{symbol.colour}' stroke='{symbol.outline}'/>"
    else:
        shapes = _format_marker_svg(symbol)
    view_box = f"{-width / 2:g} {-height / 2:g} {width:g} {height:g}"
    image = quote(
        f"<svg xmlns='http://www.w3.org/2000/svg' viewBox='{view_box}'>{shapes}</svg>", safe=" '=/:,"
    )
    return f'width:{width:g}px;height:{height:g}px;background:url("data:image/svg+xml,{image}") center/cover'


def _format_line_svg(symbol: Symbol) -> str:
    """Return the strokes of `symbol`, with its shades side by side."""
    colours = symbol.shades or (symbol.colour,)
    length = KEY_WIDTH_PX / len(colours)
    return "".join(
        f"<path d='M{index * length - KEY_WIDTH_PX / 2:g} 0h{length:g}' stroke='{options['color']}' "
        f"stroke-width='{options['weight']}' stroke-dasharray='{options['dashArray'] or 0}' "
        f"stroke-dashoffset='-3.8' stroke-linecap='{options['lineCap']}'/>"
        for index, colour in enumerate(colours)
        for options in build_path_options(symbol._replace(colour=colour))
    )


def _format_marker_svg(symbol: Symbol) -> str:
    points = MARKER_POLYGONS.get(symbol.shape)
    shape = f"<polygon points='{points}'/>" if points else "<circle r='1'/>"
    if symbol.shape == "stop":
        shape += "<path d='M-.6 0h1.2' stroke-width='.4'/>"
    return (
        f"<g transform='scale({_to_pixels(symbol.size_pt / 2)})' stroke='{symbol.outline}' "
        f"fill='{symbol.colour if symbol.is_filled else 'none'}' stroke-linejoin='round' "
        f"stroke-width='{2 * symbol.outline_pt / symbol.size_pt:.2f}'>{shape}</g>"
    )


def _to_pixels(length_pt: float) -> float:
    return round(PIXELS_PER_PT * length_pt, 2)
