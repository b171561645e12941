"""Formatting of values and names, shared by all outputs."""

import math
import re
from collections.abc import Sequence

import pandas as pd

from cdgeo.results.layers import PlanLayers
from cdgeo.site.messages import format_list

MAX_LISTED_NAMES = 3  # in a table cell; the layers have the full list
TIME_TOLERANCE_S = 0.05  # a smaller difference would be displayed as 0.0 s
CLOSURE_REASONS = {
    "warning": "keeps a target's road private",
    "entrance": "shuts another way in",
    "offroad": "keeps traffic away from a target",
    "separation": "keeps traffic away from a new road",
    "drawn": "was drawn into the plan",
    "given": "stands there today",
}
CONTROL_CHARACTERS = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+")


def sanitize_text(text: object) -> str:
    """Return `text` on one line, replacing the characters that XML and fonts do not support."""
    return CONTROL_CHARACTERS.sub(" ", str(text))


def truncate_middle(text: str, max_length: int) -> str:
    """Truncate `text` to `max_length` in the middle, since names often differ only at the end."""
    if len(text) <= max_length:
        return text
    tail_length = max_length // 3
    return f"{text[: max_length - tail_length - 1]}…{text[-tail_length:]}"


def join_with_and(texts: Sequence[str]) -> str:
    """Join `texts` as in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def pluralize_noun(noun: str) -> str:
    """Return the regular plural of `noun`."""
    return noun + ("es" if noun.endswith(("s", "x", "ch", "sh")) else "s")


def format_ids(ids: Sequence[str]) -> str:
    """Format `ids` as a range, such as "L5 to L7", if their numbers are consecutive, or else as a list."""
    ordered = sorted(ids, key=lambda item_id: (len(item_id), item_id))
    if len(ids) > 2 and (match := re.fullmatch(r"(\D*)(\d{1,9})", ordered[0])):
        expected = [f"{match[1]}{int(match[2]) + offset}" for offset in range(len(ids))]
        if ordered == expected:
            return sanitize_text(f"{ordered[0]} to {ordered[-1]}")
    if len(ids) > MAX_LISTED_NAMES:
        return sanitize_text(format_list(ids, MAX_LISTED_NAMES))
    return sanitize_text(join_with_and(ids))


def format_metres(distance_m: float | None) -> str:
    """Format a distance, such as 1,250 m."""
    return _format_quantity(distance_m, "m")


def format_seconds(time_s: float | None) -> str:
    """Format a time, such as 90 s."""
    return _format_quantity(time_s, "s")


def format_time_delta(delta_s: float | None) -> str:
    """Format a signed time difference, such as +12 s."""
    if delta_s is None or math.isnan(delta_s):
        return format_seconds(None)
    return f"{'-' if delta_s < -TIME_TOLERANCE_S else '+'}{format_seconds(abs(delta_s))}"


def format_kmh(speed_kmh: float) -> str:
    """Format a speed, such as 50 km/h."""
    return f"{speed_kmh:.0f}\N{NO-BREAK SPACE}km/h"


def format_factor(factor: float | None) -> str:
    """Format a ratio, such as 1.25x."""
    return "-" if factor is None else f"{factor:.2f}x"


def _format_quantity(value: float | None, unit: str) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:,.{1 if 0.05 <= abs(value) < 9.95 else 0}f}\N{NO-BREAK SPACE}{unit}"


def serialize_csv(table: pd.DataFrame, text_columns: list[str]) -> bytes:
    """Return `table` as CSV, escaping text in `text_columns` that a spreadsheet would parse as a formula.

    Text after a semicolon is escaped too, since some spreadsheets split cells there. Non-ASCII content gets a
    byte order mark, which Excel requires.
    """
    quoted = {
        name: table[name].map(sanitize_text).str.replace(r'(^|;)(?=[\s"]*[=+\-@])', r"\1'", regex=True)
        for name in text_columns
    }
    content = str(table.assign(**quoted).round(2).to_csv(index=False, lineterminator="\n"))
    return content.encode("ascii" if content.isascii() else "utf-8-sig")


def format_title(layers: PlanLayers) -> str:
    """Return the sanitized title of the plan."""
    return sanitize_text(layers.summary["title"])


def format_cost(layers: PlanLayers, cost: float) -> str:
    """Format `cost` as money if there are prices, otherwise as metres of road."""
    return layers.prices.format_cost(cost).replace(" ", "\N{NO-BREAK SPACE}")


def format_warning_times(layers: PlanLayers, target: pd.Series) -> str:
    """Format the warning time of `target` with and without barrier lines, or else on and off road."""
    offroad = format_seconds(target["offroad_s"])
    if layers.has_barrier_lines:
        return f"{format_warning_label(layers, target)} · {offroad} without"
    return f"{format_seconds(target['warning_s'])} · {offroad} off road"


def format_warning_label(layers: PlanLayers, target: pd.Series) -> str:
    """Format the warning time of `target` for a map label, which is shorter with barrier lines."""
    if layers.has_barrier_lines:
        return f"{format_seconds(target['secured_s'])} secured"
    return format_warning_times(layers, target)


def format_sweep_title(table: pd.DataFrame) -> str:
    """Return the chart title for the sweep in `table`."""
    return "What more works buy" if "secured_s" in table else "What more road buys"


def get_sweep_cost_axis(table: pd.DataFrame, layers: PlanLayers) -> tuple[pd.Series, str]:
    """Return the x value of each row of the sweep `table`, and the label of the x axis."""
    if "secured_s" not in table:
        return table["cost"] / 1000, "Cost, in kilometres of new road"
    if layers.prices.currency:
        return table["price"], f"Price of the works, in {layers.prices.currency}"
    return table["works_cost"] / 1000, "Cost of the works, in kilometres of new road"
