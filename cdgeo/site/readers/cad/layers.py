"""Read the visible model space of a drawing, with blocks expanded, as one layer per CAD layer."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from ezdxf.entities.dxfgfx import DXFGraphic

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.readers.cad.document import load_document, read_declared_unit, translate_dxf_errors
from cdgeo.site.readers.cad.entities import TEXT_TYPES, extract_geometries, extract_label, unescape_unicode
from cdgeo.site.readers.cad.labels import assign_feature_names
from cdgeo.site.readers.cad.location import read_georeference
from cdgeo.site.readers.layer import LAYER_SEPARATOR, DrawingMetadata, Layer, normalize_key
from cdgeo.site.readers.nesting import MAX_NESTING_DEPTH, make_nesting_error

MAX_ENTITIES = 500_000  # after expanding blocks: a few nested blocks can expand to billions
_LABEL_RADIUS_FRACTION = 0.03  # of the drawing's diagonal
_ANNOTATION_TYPE = re.compile(
    "(ARC_|LARGE_RADIAL_)?DIMENSION|LEADER|TOLERANCE|ACAD_TABLE|ATTDEF|VIEWPORT|WIPEOUT|IMAGE|OLE2FRAME|"
    "(PDF|DWF|DGN)UNDERLAY|XLINE|RAY"
)
_NAME_TAGS = ("name", "label", "title", "tag", "id", "no", "number", "ref")


class BlockReference(NamedTuple):
    """One insertion of a block."""

    number: int
    origin: complex  # the insertion point
    attributes: dict[str, str]


type _Layers = tuple[str, ...]  # the layers of nested insertions, outermost first
type _Blocks = tuple[BlockReference, ...]


@dataclass
class _Traversal:
    """The results accumulated while traversing a drawing's entities."""

    source: str
    layer_table: dict[str, Any]  # the drawing's layers, by their names in lower case
    shapes: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: defaultdict(list))
    labels: list[dict[str, Any]] = field(default_factory=list)
    hidden_layers: set[str] = field(default_factory=set)
    unsupported: Counter[str] = field(default_factory=Counter)
    entity_count: int = 0


def read_drawing(path: Path, source: str, encoding: str | None) -> list[Layer]:
    """Read a DXF file. Entities stay separate: `features.py` merges them once their roles are known."""
    with translate_dxf_errors(source):
        document = load_document(path, source, encoding)
        unit = read_declared_unit(document, source)
        state = _Traversal(source, {layer.dxf.name.lower(): layer for layer in document.layers})
        _collect_entities(state, document.modelspace(), (), ())
        location = read_georeference(document, path, source)
    if names := format_list(map(repr, sorted(state.hidden_layers))):
        emit_warning(f"Skipped the layers of {source} that are frozen or off: {names}.")
    if kinds := format_list(f"{kind} ({count:,})" for kind, count in state.unsupported.items()):
        emit_warning(
            f"Skipped unsupported entities in {source}: {kinds}. Bind them or explode them to lines."
        )
    frames = {name: gpd.GeoDataFrame(rows, range(1, len(rows) + 1)) for name, rows in state.shapes.items()}
    if not frames:
        raise InputError(f"{source} has no visible shapes in its model space. Export the drawing itself.")
    shapes = np.concatenate([frame.geometry.array for frame in frames.values()])
    west, south, east, north = shapely.total_bounds(shapes)
    label_radius = _LABEL_RADIUS_FRACTION * np.hypot(east - west, north - south)
    drawing = DrawingMetadata(source, _build_label_frame(state), label_radius, *unit, location)
    layers = [Layer(frame, f"{source}:{name}", name, "dxf", drawing) for name, frame in frames.items()]
    return assign_feature_names(layers)


def _collect_entities(state: _Traversal, entities: Iterable[Any], layers: _Layers, blocks: _Blocks) -> None:
    """Add the visible `entities` to `state`. They are inside `blocks`, which are inserted on `layers`."""
    if len(blocks) > MAX_NESTING_DEPTH:
        raise make_nesting_error(state.source)
    for entity in entities:
        _count_entity(state)
        entity_type = entity.dxftype()
        if _ANNOTATION_TYPE.fullmatch(entity_type):
            continue
        if not isinstance(entity, DXFGraphic):
            state.unsupported[entity_type] += 1
            continue
        layer_path = _resolve_layer_path(state, entity, layers)
        is_invisible = entity.dxf.get("invisible", 0) or layer_path[-1].lower() == "defpoints"
        if is_invisible or _is_hidden(state, layer_path[-1], entity_type):
            continue
        if entity_type == "INSERT":
            _expand_block(state, entity, layer_path, blocks)
        elif entity_type in TEXT_TYPES:
            if label := extract_label(entity):
                state.labels.append({**label._asdict(), "layer": _format_layer_path(layer_path)})
        elif (shapes := extract_geometries(entity)) is None:
            state.unsupported[entity_type] += 1
        else:
            for shape in shapes:
                state.shapes[_format_layer_path(layer_path)].append({"cad_blocks": blocks, "geometry": shape})


def _expand_block(state: _Traversal, insert: Any, layers: _Layers, blocks: _Blocks) -> None:
    """Collect the entities of the block that `insert` references, once for each instance."""
    block = insert.block()
    if block is None or (block.block.is_xref and not len(block)):
        state.unsupported[f"the external or missing block {insert.dxf.name!r}"] += 1
        return
    if insert.has_extension_dict and "ACAD_FILTER" in insert.get_extension_dict():
        emit_warning(f"The block {insert.dxf.name!r} of {state.source} is clipped, but all of it was read.")
    for instance in insert.multi_insert() if insert.mcount > 1 else [insert]:
        _count_entity(state)
        attributes = {part.dxf.tag: label.text for part in instance.attribs if (label := extract_label(part))}
        position = instance.ocs().to_wcs(instance.dxf.insert)
        origin = complex(position.x, position.y)
        block_path = (*blocks, BlockReference(state.entity_count, origin, _add_name_attribute(attributes)))
        parts = instance.virtual_entities(
            skipped_entity_callback=lambda part, _: state.unsupported.update([part.dxftype()])
        )
        _collect_entities(state, parts, layers, block_path)
        if attributes and all(part.dxftype() in {*TEXT_TYPES, "ATTDEF"} for part in block):
            _collect_entities(state, instance.attribs, layers, block_path)  # a text-only block is a label


def _add_name_attribute(attributes: dict[str, str]) -> dict[str, str]:
    """Return a block's `attributes` plus `cad_name`, the attribute that is most likely a name."""
    tags = [tag for suffix in _NAME_TAGS for tag in attributes if normalize_key(tag).endswith(suffix)]
    if len(attributes) == 1:
        tags = list(attributes)
    if not tags or normalize_key(tags[0]).startswith(("role", "response", "buffer", "drivable")):
        return attributes
    return {**attributes, "cad_name": attributes[tags[0]]}


def _count_entity(state: _Traversal) -> None:
    state.entity_count += 1
    if state.entity_count > MAX_ENTITIES:
        raise InputError(
            f"{state.source} has more than the maximum of {MAX_ENTITIES:,} entities, counting those in "
            "blocks. Export only the layers of the site."
        )


def _resolve_layer_path(state: _Traversal, entity: Any, parent_path: _Layers) -> _Layers:
    """Return `parent_path` plus the layer of `entity`. In a block, layer 0 inherits the block's layer."""
    name = entity.dxf.get("layer", "0")
    if name.lower() in state.layer_table:
        name = state.layer_table[name.lower()].dxf.name
    return parent_path if parent_path and name in ("0", parent_path[-1]) else (*parent_path, name)


def _is_hidden(state: _Traversal, name: str, entity_type: str) -> bool:
    """Return whether the layer `name` hides an entity. An INSERT is hidden only by a frozen layer."""
    layer = state.layer_table.get(name.lower())
    if hidden := layer is not None and (layer.is_frozen() or (layer.is_off() and entity_type != "INSERT")):
        state.hidden_layers.add(unescape_unicode(name))
    return bool(hidden)


def _format_layer_path(layers: _Layers) -> str:
    return unescape_unicode(LAYER_SEPARATOR.join(name for name in layers if name != "0")) or "0"


def _build_label_frame(state: _Traversal) -> gpd.GeoDataFrame:
    """Return the labels. One on layer 0, or on a layer with no shapes, may name any feature."""
    labels = gpd.GeoDataFrame(state.labels, columns=["text", "height", "layer", "geometry"])
    shape_layers = {part for name in state.shapes for part in [name, *name.split(LAYER_SEPARATOR)]} - {"0"}
    return labels.assign(layer=labels["layer"].where(labels["layer"].isin(shape_layers), ""))
