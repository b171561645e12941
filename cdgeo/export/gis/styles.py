"""Default QGIS styles for the layers, as QML."""

import uuid
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, tostring

from cdgeo.export import palette, symbology
from cdgeo.export.rows import build_stage_rows
from cdgeo.export.symbols import SYMBOLS, Symbol
from cdgeo.export.text import format_cost, format_metres, format_seconds, sanitize_text
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers

MM_PER_PT = 0.36
TARGET_LABEL_EXPRESSION = (
    """"name" || coalesce('\\n' || round("warning_s") || ' s, ' || round("unique_m") || ' m', '')"""
    """ || coalesce('\\n' || round("offroad_s", if("offroad_s" < 10, 1, 0)) || ' s off road', '')"""
)
SECURED_LABEL_EXPRESSION = (
    """"name" || coalesce('\\n' || round("secured_s", if("secured_s" < 10, 1, 0)) || ' s secured', '')"""
    """ || coalesce('\\n' || round("offroad_s", if("offroad_s" < 10, 1, 0)) || ' s without lines', '')"""
)
POINT_LABEL_PLACEMENT = {"placement": "6", "dist": "4", "distUnits": "MM"}  # QGIS picks the side
LINE_LABEL_PLACEMENT = {"placement": "2", "placementFlags": "14", "dist": "1", "distUnits": "MM"}
IS_NOT_TARGET = """coalesce("outline_of", '') = ''"""
IS_AREA = "geometry_type($geometry) = 'Polygon'"


class StyleRule(NamedTuple):
    """One rule of a QGIS rule-based renderer, and its legend entry."""

    label: str
    condition: str  # a QGIS expression, "ELSE", or "" for every feature
    symbol: Symbol | None = None
    children: Sequence[StyleRule] = ()
    is_visible: bool = True


def build_design_styles(layers: PlanLayers) -> dict[str, str]:
    """Return the QML of each layer of a design."""
    is_critical = _format_equality("name", layers.targets["name"].iloc[layers.rank_targets()[0]])
    rules = _build_site_rules(layers) | _build_layout_rules(layers)
    rules["targets"].insert(0, _build_rule("critical_target", is_critical, size_pt=18))
    labels = {name: '"id"' for name, frame in layers.get_exported_frames().items() if "id" in frame}
    labels["targets"] = SECURED_LABEL_EXPRESSION if layers.has_barrier_lines else TARGET_LABEL_EXPRESSION
    return _build_styles(rules, labels | {"violations": '"rule"'})


def build_sweep_styles(layouts: Sequence[PlanLayers]) -> dict[str, str]:
    """Return the QML of each layer of a sweep. Each layout has a checkbox, and only the last is checked."""
    rules = _build_site_rules(layouts[0])
    for number, layout in enumerate(layouts, start=1):
        warning, cost = format_metres(layout.summary["cd_m"]), format_metres(layout.summary["cost"])
        if layout.summary.get("aim") == "secured":
            warning = format_seconds(layout.summary["secured_s"])
            cost = format_cost(layout, layout.works["cost"].sum())
        label, condition = f"Layout {number}: {warning} for {cost}", f'"layout" = {number}'
        for name, children in _build_layout_rules(layout).items():
            group = StyleRule(label, condition, children=children, is_visible=number == len(layouts))
            rules.setdefault(name, []).append(group)
    return _build_styles(rules, {"targets": 'if("layout" = 1, "name", NULL)'})


def _build_styles(rules: dict[str, list[StyleRule]], labels: dict[str, str]) -> dict[str, str]:
    """Return the QML of each layer in `rules`. `labels` has the label expressions, by layer."""
    labels = labels | {"places": '"name"', "starts": '"name"'}
    line_layers = {kind.layer for kind in WORK_KINDS.values() if kind.unit == "m"}
    return {name: _build_qml(rules[name], labels.get(name), is_linear=name in line_layers) for name in rules}


def _build_rule(key: str, condition: str = "", *, is_visible: bool = True, **changes: Any) -> StyleRule:
    """Return a rule that draws `SYMBOLS[key]`, with `changes` to its fields."""
    symbol = SYMBOLS[key]._replace(**changes)
    return StyleRule(symbol.label, condition, symbol, is_visible=is_visible)


def _list_target_colours(layers: PlanLayers) -> list[tuple[str, str]]:
    return list(zip(layers.targets["name"], palette.assign_target_colours(layers), strict=True))


def _build_site_rules(layers: PlanLayers) -> dict[str, list[StyleRule]]:
    """Return the rules of the layers that all layouts of a sweep share."""
    # QGIS shows a table of mixed geometry as several layers with one style, so it has a rule for each.
    exclusions = [
        _build_rule(key, f"geometry_type($geometry) = '{geometry_type}' AND {IS_NOT_TARGET}")
        for key, geometry_type in (("exclusion", "Polygon"), ("fence", "Line"), ("obstacle", "Point"))
    ]
    exclusions.append(_build_rule("drivable", f'{IS_AREA} AND "drivable"'))
    outlined, places, targets = set(layers.exclusions["outline_of"]), [], []
    for name, colour in _list_target_colours(layers):
        targets.append(_build_rule("target", _format_equality("name", name), label=name, colour=colour))
        if name in outlined:
            building = symbology.get_building_symbol(colour)
            exclusions.append(StyleRule(name, _format_equality("outline_of", name), building))
    for key, condition in (("responder", '"responder"'), ("place", 'NOT "responder"')):
        outline = Symbol("", "area", palette.WHITE, 0, SYMBOLS[key].colour, 1.4, is_filled=False)
        places.append(StyleRule(SYMBOLS[key].label, f"{condition} AND {IS_AREA}", outline))
        places.append(_build_rule(key, f"{condition} AND NOT {IS_AREA}"))
    return {
        "boundary": [_build_rule("boundary", is_filled=False)],
        "exclusions": exclusions,
        "costly": [_build_rule("high_cost_area")],
        "places": places,
        "doors": [_build_rule("door")],
        "starts": [_build_rule("start")],
        "targets": [*targets, _build_rule("target", "ELSE")],
    }


def _build_layout_rules(layers: PlanLayers) -> dict[str, list[StyleRule]]:
    """Return the rules of the layers that differ between the layouts of a sweep."""
    rules = _build_work_rules(layers) | {
        "roads": _build_road_rules(layers),
        "shortcuts": _build_shortcut_rules(layers),
        "containment": _build_containment_rules(layers),
        "perimeter": [_build_rule("perimeter", is_visible=layers.has_barrier_lines)],
        "junctions": [_build_rule("junction")],
        "ways_in": [_build_rule("entry_point", 'NOT "closed"')],
        "violations": [_build_rule("violation")],
    }
    rules["closures"].append(_build_rule("existing_closure", _format_equality("reason", "given")))
    return rules


def _build_work_rules(layers: PlanLayers) -> dict[str, list[StyleRule]]:
    """Return the rules of each layer of work items. A layer's first kind is its default."""
    rules: dict[str, list[StyleRule]] = {}
    labels = {stage: f"{row.label}; {row.value}" for stage, row in build_stage_rows(layers).items()}
    for key, kind in WORK_KINDS.items():
        if kind.layer in rules:
            rules[kind.layer].insert(0, _build_rule(key, _format_equality("kind", key)))
        elif SYMBOLS[key].shades and kind.effect == "obstacle":
            rules[kind.layer] = [
                StyleRule(labels[stage], f'"stage" = {stage}', symbol)
                for stage, symbol in symbology.assign_stage_symbols(layers, key).items()
            ]
            rules[kind.layer].append(_build_rule(key, "ELSE", label="No stage", colour=palette.MUTED))
        else:
            rules[kind.layer] = [_build_rule(key, "ELSE")]
    return rules


def _build_shortcut_rules(layers: PlanLayers) -> list[StyleRule]:
    if not (names := layers.targets["name"][layers.flag_blocked_shortcuts()].tolist()):
        return [_build_rule("shortcut")]
    is_blocked = f'"target" IN ({", ".join(map(_quote_literal, names))})'
    return [_build_rule("blocked_shortcut", is_blocked), _build_rule("shortcut", f"NOT {is_blocked}")]


def _build_containment_rules(layers: PlanLayers) -> list[StyleRule]:
    breaks = palette.compute_containment_breaks(layers)
    bounds = pairwise([0, *breaks[:-1], 2 * breaks[-1]])
    return [
        _build_rule(
            "containment",
            f'"offroad_s" >= {low:g} AND "offroad_s" < {high:g}',
            is_visible=not layers.has_barrier_lines,
            label=f"Line it to secure {format_seconds(break_s)}",
            colour=colour,
        )
        for break_s, (low, high), colour in zip(breaks, bounds, SYMBOLS["containment"].shades, strict=True)
    ]


def _build_road_rules(layers: PlanLayers) -> list[StyleRule]:
    rules = [_build_rule("shared", _format_equality("kind", "shared"))]
    for name, colour in _list_target_colours(layers):
        is_dedicated = f"{_format_equality('kind', 'private')} AND {_format_equality('serves', name)}"
        rules.append(_build_rule("private", is_dedicated, label=f"Only to {name}", colour=colour))
    rules.append(_build_rule("other", "ELSE"))
    if not layers.get_highlighted_road_mask().any():
        return rules
    # Only the centre line is drawn, so that the road keeps its target's colour.
    dashes = SYMBOLS["road"].strokes[-1]
    style: dict[str, Any] = {"label": f"{SYMBOLS['road'].label}: white dashes", "shape": "dashed"}
    style |= {"colour": dashes.colour, "size_pt": dashes.width_pt}
    return [
        StyleRule("All roads", "", children=rules),
        _build_rule("road", _format_equality("status", "new"), **style),
    ]


def _format_equality(field: str, text: str) -> str:
    """Return the QGIS expression `field = text`, with `text` escaped as a string literal."""
    return f'"{field}" = {_quote_literal(text)}'


def _quote_literal(text: str) -> str:
    quoted = text.replace("\\", "\\\\").replace("'", "''")
    quoted = "".join(c if sanitize_text(c) == c else f"' || char({ord(c)}) || '" for c in quoted)
    return f"'{quoted}'"


def _format_rgba(colour: str | None) -> str:
    return "0,0,0,0" if colour is None else ",".join(map(str, [*bytes.fromhex(colour[1:]), 255]))


def _list_symbol_layers(symbol: Symbol) -> list[dict[str, str]]:
    """Return the options of each QGIS symbol layer of `symbol`, from bottom to top."""
    if symbol.strokes:
        return [
            {
                "line_color": _format_rgba(stroke.colour),
                "line_width": _format_mm(stroke.width_pt),
                "use_custom_dash": str(int(bool(stroke.dashes))),
                "customdash": ";".join(_format_mm(dash * stroke.width_pt) for dash in stroke.dashes),
                "capstyle": "flat" if stroke.dashes and stroke.cap == "butt" else "round",
                "joinstyle": "round",
            }
            for stroke in symbol.strokes
        ]
    if symbol.shape == "stop":  # QGIS's cross has no fill
        symbol = symbol._replace(outline=symbol.colour, outline_pt=symbol.size_pt / 4)
    options = {
        "name": "cross2" if symbol.shape == "stop" else symbol.shape,
        "size": _format_mm(symbol.size_pt * (1.5 if symbol.shape == "diamond" else 1)),  # its diagonal
        "color": _format_rgba(symbol.colour if symbol.is_filled else None),
        "outline_color": _format_rgba(symbol.outline),
        "outline_width": _format_mm(symbol.outline_pt),
    }
    return [options]


def _format_mm(length_pt: float) -> str:
    return f"{MM_PER_PT * length_pt:.3g}"


def _build_qml(rules: Sequence[StyleRule], label: str | None, *, is_linear: bool) -> str:
    root = Element("qgis", version="3.22.0", styleCategories="Symbology|Labeling")
    root.set("labelsEnabled", str(int(label is not None)))
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer")
    _add_rules(
        SubElement(renderer, "rules", key=_format_rule_key(-1)), SubElement(renderer, "symbols"), rules
    )
    for index, rule in enumerate(renderer.iter("rule")):
        rule.set("key", _format_rule_key(index))
    if label:
        _add_label(root, label, LINE_LABEL_PLACEMENT if is_linear else POINT_LABEL_PLACEMENT)
    return tostring(root, encoding="unicode")


def _format_rule_key(index: int) -> str:
    return f"{{{uuid.UUID(int=index + 2)}}}"


def _add_rules(parent: Element, symbols: Element, rules: Sequence[StyleRule]) -> None:
    for rule in rules:
        label = sanitize_text(rule.label).replace("[%", "[\u200b%")  # a print legend would evaluate [% ... %]
        node = SubElement(
            parent, "rule", label=label, filter=rule.condition, checkstate=str(int(rule.is_visible))
        )
        if rule.symbol:
            node.set("symbol", str(len(symbols)))
            kind = "line" if rule.symbol.strokes else "fill" if rule.symbol.shape == "area" else "marker"
            symbol = SubElement(symbols, "symbol", name=str(len(symbols)), type=kind)
            for options in _list_symbol_layers(rule.symbol):
                layer = SubElement(symbol, "layer", {"class": f"Simple{kind.capitalize()}"})
                table = SubElement(layer, "Option", type="Map")
                for name, value in options.items():
                    SubElement(table, "Option", type="QString", name=name, value=value)
        _add_rules(node, symbols, rule.children)


def _add_label(root: Element, expression: str, placement: dict[str, str]) -> None:
    settings = SubElement(SubElement(root, "labeling", type="simple"), "settings")
    text = SubElement(settings, "text-style", fieldName=expression, isExpression="1", allowHtml="0")
    text.attrib.update(
        fontSize="9", fontSizeUnit="Point", textColor=_format_rgba(palette.FOREGROUND), textOpacity="1"
    )
    text.attrib.update(fontWeight="50", namedStyle="Regular")  # QGIS defaults to the thinnest
    buffer = SubElement(text, "text-buffer", bufferDraw="1", bufferSize="0.8", bufferSizeUnits="MM")
    buffer.attrib.update(bufferColor=_format_rgba(palette.WHITE), bufferOpacity="1")
    SubElement(settings, "text-format", multilineAlign="3")  # aligned towards the point
    SubElement(settings, "placement", placement)
    SubElement(settings, "rendering", drawLabels="1", obstacle="1")
