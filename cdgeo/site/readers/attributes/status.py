"""Identify the features of a layer that are proposed, and read their work item attributes."""

import re
from collections.abc import Container
from typing import Any

import numpy as np
import shapely

from cdgeo.arrays import Mask
from cdgeo.errors import emit_warning
from cdgeo.site.readers.attributes.codes import MISSING, make_cell_error
from cdgeo.site.readers.layer import Column, Layer, normalize_key, split_words

_PROPOSED = split_words("new proposed proposal propose planned plan future tobuild tobebuilt")
_EXISTING = split_words("existing exists exist built asbuilt constructed completed current old inservice")
_STATUS_ADVICE = "Write new, proposed or planned for work to be done, or else existing or built."


def read_work_fields(layer: Layer) -> dict[str, Any]:
    """Return the fields `proposed`, `item`, `reason`, `closure_kind`, `work_kind` and `stage` for `layer`."""
    roles, keys = layer.frame["role"].to_numpy(), layer.get_column_keys()
    is_point = shapely.get_dimensions(layer.frame.geometry.to_numpy()) == 0
    is_road, is_closure = roles == "road", (roles == "closure") | ((roles == "barrier") & is_point)
    has_road_fields = {"status", "serves"} <= keys or {"kind", "serves", "lengthm"} <= keys
    is_plan_road = is_road & (layer.in_saved_plan or has_road_fields)
    is_plan_closure = is_closure & (layer.in_saved_plan or {"reason", "extram"} <= keys)
    status = _read_codes(
        layer, "status", is_plan_road | is_plan_closure, _PROPOSED + _EXISTING, _STATUS_ADVICE
    )
    kinds = _read_codes(layer, "kind", is_plan_closure, ["fixed", "gate"], "Write fixed or gate.")
    reasons = np.array(layer.get_texts("reason"), object)
    is_given = np.array([normalize_key(reason) == "given" for reason in reasons], bool)
    proposed = (is_road | is_closure) & np.isin(status, _PROPOSED)
    proposed |= _find_new_roads(layer, is_plan_road & (status == ""))
    proposed |= is_plan_closure & (status == "") & ~is_given
    proposed |= bool(layer.work_kinds)
    work_kinds = {normalize_key(kind): kind for kind in layer.work_kinds}
    default_kind = next(iter(layer.work_kinds), "")
    return {
        "proposed": proposed,
        "item": np.where(proposed, layer.get_texts("id"), ""),
        "reason": np.where(proposed & ~is_given, reasons, ""),
        "closure_kind": np.where(is_closure, kinds, ""),
        "work_kind": [work_kinds.get(kind, default_kind) for kind in kinds],
        "stage": _read_stages(layer) if layer.work_kinds else 1,
    }


def _read_codes(layer: Layer, key: str, row_mask: Mask, accepted: Container[str], advice: str) -> np.ndarray:
    """Return the normalized cells of column `key`. In `row_mask`, each must be empty or in `accepted`."""
    texts = layer.get_texts(key)
    code_by_text = {
        text: "" if text.lower() in MISSING else normalize_key(text) or text for text in set(texts)
    }
    codes = np.array([code_by_text[text] for text in texts], object)
    for row in np.flatnonzero(row_mask & (codes != "")).tolist():
        if codes[row] not in accepted:
            raise make_cell_error(layer, Column(key, texts), row, advice)
    return codes


def _find_new_roads(layer: Layer, row_mask: Mask) -> Mask:
    """Return which of a plan's roads in `row_mask`, which have no status, are new."""
    keys = layer.get_column_keys()
    if layer.drawing:  # the status is a suffix of the CAD layer's name
        return row_mask & ("new" in split_words(layer.name))
    is_added = row_mask
    if row_mask.any() and "status" not in keys and len(keys & {"kind", "serves", "lengthm", "cost"}) > 1:
        cells = np.array([layer.get_texts(key) for key in keys & {"kind", "lengthm", "cost"}], object)
        is_added = row_mask & (cells == "").any(axis=0)
        if "oneway" in keys:  # an evaluation, not a design on bare ground by an early release
            row_mask = is_added
    if is_added.any():
        emit_warning(
            f"{is_added.sum()} of the roads in {layer.source} have no status, and are treated as new."
        )
    return row_mask


def _read_stages(layer: Layer) -> list[int]:
    """Return the construction stage of each feature. An empty cell is stage 1."""
    texts, stages = layer.get_texts("stage"), []
    for row, text in enumerate(texts):
        match = re.fullmatch(r"0*([1-9]\d{0,8})(?:[.,]0*)?", "1" if text.lower() in MISSING else text)
        if not match:
            advice = "Write a whole number from 1, or leave it blank for 1."
            raise make_cell_error(layer, Column("stage", texts), row, advice)
        stages.append(int(match[1]))
    return stages
