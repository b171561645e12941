"""Recognise the layers of a result that any release of cdgeo saved, also after it was edited."""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import replace

from cdgeo.model.work_item import WORK_KINDS
from cdgeo.site.readers.layer import LAYER_SEPARATOR, Layer, normalize_key, split_words

WORK_ITEM_ROLE = "work item"
_SITE_LAYERS = "roads|closures|targets|starts|places|doors|boundary|costly|exclusions(?:_lines|_points)?"
_DERIVED_LAYERS = "perimeter|junctions|shortcuts|containment|ways_in|violations|works_ids"
# The fields of `targets`, `shortcuts` and `junctions`. Any one of these sets identifies a result.
_IDENTIFYING_FIELDS = ({"uniquem", "warnings"}, {"target", "offroads"}, {"reveals"})
_IDENTIFYING_LAYERS = {"shortcuts", "targets", "starts"}  # for formats without fields


def resolve_plan_layers(layers: list[Layer], user_aliases: Container[str]) -> list[Layer]:
    """If `layers` are a result, set `in_saved_plan`, restore their saved names and drop the derived ones.

    A layer whose normalized name is in `user_aliases` is kept, and is not a layer of work items.
    """
    obstacles = {key: kind.layer for key, kind in WORK_KINDS.items() if kind.effect == "obstacle"}
    obstacle_layers = sorted(set(obstacles.values()))
    derived_pattern = "|".join([_DERIVED_LAYERS, *(rf"{name}_stage_\d+" for name in obstacle_layers)])
    names = _find_saved_names(layers, "|".join([derived_pattern, _SITE_LAYERS, *obstacle_layers]))
    if len(layers) < 2 or not (_IDENTIFYING_LAYERS.issubset(names) or any(map(_has_result_fields, layers))):
        return layers
    resolved = []
    for input_layer, name in zip(layers, names, strict=True):
        layer = replace(input_layer, in_saved_plan=True)
        if not name or normalize_key(layer.name) in user_aliases:
            resolved.append(layer)
        elif normalize_key(name) in user_aliases:
            resolved.append(replace(layer, name=name))
        elif not re.fullmatch(derived_pattern, name):
            work_kinds = tuple(key for key, layer_name in obstacles.items() if layer_name == name)
            resolved.append(replace(layer, name=name, work_kinds=work_kinds))
    target_names = {text for layer in resolved if layer.name == "targets" for text in layer.get_texts("name")}
    return [_mark_outlines(layer, target_names) for layer in resolved]


def _mark_outlines(layer: Layer, target_names: set[str]) -> Layer:
    """Add `outline_of` to the exclusions of the first release, which gave an outline its target's name."""
    if layer.name != "exclusions" or layer.get_column_keys() & {"outlineof", "drivable"}:
        return layer
    outline_of = [name if name in target_names else "" for name in layer.get_texts("name")]
    return replace(layer, frame=layer.frame.assign(outline_of=outline_of))


def _has_result_fields(layer: Layer) -> bool:
    keys = layer.get_column_keys()
    return "role" not in keys and any(fields <= keys for fields in _IDENTIFYING_FIELDS)


def _find_saved_names(layers: list[Layer], name_pattern: str) -> list[str]:
    """Return each layer's match of `name_pattern`, or "", ignoring the most common prefix and suffix."""
    keys = ["_".join(split_words(layer.name.split(LAYER_SEPARATOR)[-1])) for layer in layers]
    affixes = Counter(
        (key[: match.start()], key[match.end() :]) for key in keys for match in re.finditer(name_pattern, key)
    )
    prefix, suffix = max(affixes, key=affixes.__getitem__, default=("", ""))
    pattern = re.compile(rf"(?:{prefix})?({name_pattern})(?:{suffix})?(?:_copy)?(?:_\d+)?")
    return [match[1] if (match := pattern.fullmatch(key)) else "" for key in keys]
