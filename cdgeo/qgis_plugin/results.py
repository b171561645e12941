"""Open cdgeo's files as styled layers, and have Processing add them to the project."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    Qgis,
    QgsCategorizedSymbolRenderer,
    QgsPalLayerSettings,
    QgsProcessingContext,
    QgsProviderRegistry,
    QgsRendererCategory,
    QgsSymbol,
    QgsTextFormat,
    QgsVectorLayer,
    QgsVectorLayerSimpleLabeling,
    QgsWkbTypes,
)
from qgis.PyQt.QtGui import QColor

# From the bottom up.
PLAN_LAYERS = (
    "perimeter",
    "boundary",
    "costly",
    "exclusions",
    "places",
    "containment",
    "roads",
    "shortcuts",
    "barrier_lines",
    "junctions",
    "ways_in",
    None,  # any other layer, such as the closures
    "doors",
    "starts",
    "targets",
    "violations",
)
GEOMETRY_LABELS = {"Polygon": "areas", "Line": "lines", "Point": "points"}  # bottom up
ROLE_COLOURS = {
    "boundary": "#20a39b78",  # alpha first: the boundary may be drawn over its contents
    "exclusion": "#c9c5b9",
    "costly": "#d3e3c4",
    "road": "#30363d",
    "candidate": "#56b4e9",
    "place": "#00806b",
    "door": "#773311",
    "start": "#1d2329",
    "target": "#d55e00",
}
SITE_LABEL_EXPRESSION = """if("role" IN ('start', 'target', 'place', 'candidate'), "name", NULL)"""


def load_plan_layers(path: Path) -> list[Any]:
    """Return the layers of a design or a sweep, each in its stored style.

    If there are barrier lines, they and the perimeter replace the containment layer.
    """
    sublayers = _list_sublayers(path)
    has_lines = any(sublayer.name() == "barrier_lines" for sublayer in sublayers)
    skipped_name = "containment" if has_lines else "perimeter"
    sublayers = [sublayer for sublayer in sublayers if sublayer.name() != skipped_name]
    names = [sublayer.name() for sublayer in sublayers]
    sublayers.sort(
        key=lambda sublayer: PLAN_LAYERS.index(sublayer.name() if sublayer.name() in PLAN_LAYERS else None)
    )
    layers = []
    for index, sublayer in enumerate(sublayers):
        label = sublayer.name().replace("_", " ").capitalize()
        if names.count(sublayer.name()) > 1:
            label += f" ({GEOMETRY_LABELS[_get_geometry_type(sublayer)]})"
        layers.append(_open_sublayer(sublayer, label, index))
    return layers


def load_csv_table(path: Path, name: str) -> list[Any]:
    """Return a list with the CSV file at `path` as a typed table, or an empty list if it has no rows."""
    layer = QgsVectorLayer(f"{path}|option:AUTODETECT_TYPE=YES", "cdgeo_0", "ogr")  # as in `_open_sublayer`
    layer.setName(name)
    return [layer] if layer.featureCount() > 0 else []


def load_site_layers(path: Path) -> list[Any]:
    """Return a site file's areas, lines and points, coloured by role."""
    layers = [
        _open_sublayer(sublayer, f"Site ({GEOMETRY_LABELS[_get_geometry_type(sublayer)]})", index)
        for index, sublayer in enumerate(_list_sublayers(path))
    ]
    for layer in layers:
        _apply_role_style(layer)
    return layers


def load_on_completion(layers: list[Any], group: str, context: Any) -> None:
    """Register `layers`, ordered from bottom to top, for Processing to load into `group`."""
    for index, layer in enumerate(layers):
        details = QgsProcessingContext.LayerDetails(layer.name(), context.project(), layer.name())
        details.forceName = True
        if hasattr(details, "groupName"):  # since QGIS 3.32
            details.groupName, details.layerSortKey = group, index
        context.temporaryLayerStore().addMapLayer(layer)
        context.addLayerToLoadOnCompletion(layer.id(), details)


def _list_sublayers(path: Path) -> list[Any]:
    """Return the non-empty layers at `path`, split by geometry type as QGIS requires."""
    sublayers = QgsProviderRegistry.instance().querySublayers(
        str(path), Qgis.SublayerQueryFlag.ResolveGeometryType
    )
    drawable = [
        sublayer
        for sublayer in sublayers
        if _get_geometry_type(sublayer) in GEOMETRY_LABELS and sublayer.featureCount() != 0
    ]
    return sorted(drawable, key=lambda sublayer: list(GEOMETRY_LABELS).index(_get_geometry_type(sublayer)))


def _get_geometry_type(sublayer: Any) -> str:
    return str(QgsWkbTypes.geometryDisplayString(QgsWkbTypes.geometryType(sublayer.wkbType())))


def _open_sublayer(sublayer: Any, name: str, index: int) -> Any:
    # Before 3.32, QGIS orders results by layer id, which begins with the layer's initial name.
    layer = QgsVectorLayer(sublayer.uri(), f"cdgeo_{index:02}", "ogr")
    layer.setName(name)
    return layer


def _apply_role_style(layer: Any) -> None:
    roles = layer.uniqueValues(layer.fields().indexOf("role"))
    categories = []
    for role in (role for role in ROLE_COLOURS if role in roles):
        symbol = QgsSymbol.defaultSymbol(layer.geometryType())
        symbol.setColor(QColor(ROLE_COLOURS[role]))
        categories.append(QgsRendererCategory(role, symbol, role.capitalize()))
    layer.setRenderer(QgsCategorizedSymbolRenderer("role", categories))
    text_format, labels = QgsTextFormat(), QgsPalLayerSettings()
    text_format.buffer().setEnabled(True)
    labels.fieldName, labels.isExpression, labels.dist = SITE_LABEL_EXPRESSION, True, 2
    labels.setFormat(text_format)
    layer.setLabeling(QgsVectorLayerSimpleLabeling(labels))
    layer.setLabelsEnabled(True)
