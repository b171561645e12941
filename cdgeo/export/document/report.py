"""report.pdf: summary, plan figure, schedule of works, targets, affected trips and assumptions."""

import math

from matplotlib.figure import Figure

from cdgeo.export import rows, sentences, text
from cdgeo.export.document.pdf_document import PdfDocument
from cdgeo.export.plots.layout import add_legend, draw_layout
from cdgeo.export.plots.plan_figure import configure_fonts
from cdgeo.export.text import format_cost, format_kmh, format_metres, format_seconds
from cdgeo.model.advice import format_plain_advice
from cdgeo.model.vehicle_limits import VehicleLimits
from cdgeo.model.work_item import WORK_KINDS
from cdgeo.results.layers import PlanLayers

PLAN_SIZE_IN = (8.2, 9.0)  # slightly larger than the printed size, so that labels are relatively smaller
# The relative width of each column. Of the targets' columns, only those that a plan has are shown.
WORK_COLUMNS = {"Stage": 7, "Item": 8, "Kind": 11, "Where": 40, "Length": 9}
TIME_HEADINGS = ("Secured", "Off road", "On road", "Needs", "Flat out")
TARGET_COLUMNS = {"No.": 5, "Target": 36, **dict.fromkeys(TIME_HEADINGS, 10), "Arrival": 12, "ASTM": 8}
LEFT_ALIGNED_COLUMNS = ("No.", "Target", "Stage", "Item", "Kind", "Where")


def render_report_pdf(layers: PlanLayers) -> bytes:
    """Return the content of report.pdf."""
    layers = layers.with_display_names()
    title, attribution = text.format_title(layers), layers.summary.get("attribution") or ""
    notes = [metric.note for metric in rows.build_total_rows(layers)]
    descriptions = sentences.describe_work_items(layers).values()
    texts = [title, attribution, *layers.targets["name"], *layers.works["id"], *notes, *descriptions]
    document = PdfDocument(title, attribution, " ".join(texts))
    document.add_heading(title, size_pt=19)
    document.add_heading(sentences.format_subtitle(layers), size_pt=11)
    document.add_paragraph(format_summary_paragraph(layers))
    with configure_fonts(layers, use_default_style=True):
        document.add_figure(_build_layout_figure(layers))
    for add_section in (
        _add_violations_section,
        _add_works_section,
        _add_targets_section,
        _add_trips_section,
        _add_metrics_section,
        _add_assumptions_section,
    ):
        add_section(document, layers)
    return bytes(document.output())


def format_summary_paragraph(layers: PlanLayers) -> str:
    """Return the report's opening paragraph, which summarizes the result."""
    summary, works, sentence = layers.summary, layers.works, sentences.format_headline(layers)
    parts = [sentence if summary["cd_m"] == 0 else sentence[0].upper() + sentence[1:]]
    if critical_target := sentences.find_critical_target_name(layers, sentences.list_headlines(layers)[0]):
        parts.append(f"The least warned is {critical_target}.")
    if before := summary["before"]:
        parts.append(f"Today's roads give {format_seconds(before['warning_s'])}.")
    if len(works):
        price = f", for {format_cost(layers, works['cost'].sum())}" if layers.prices.currency else ""
        parts.append(f"The works are {sentences.format_work_totals(works)}{price}.")
    if violation_count := len(layers.list_violation_labels()):
        parts.append(
            f"As drawn, the roads break a rule in {violation_count} place{'s' * (violation_count > 1)}."
        )
    return " ".join([*parts, sentences.describe_vehicle_dynamics(layers)])


def _build_layout_figure(layers: PlanLayers) -> Figure:
    figure = Figure(figsize=PLAN_SIZE_IN)
    ax = figure.add_axes((0.002, 0.15, 0.996, 0.848))
    draw_layout(ax, layers)
    add_legend(ax, layers, ncols=4, labelspacing=0.35)
    return figure


def _add_violations_section(document: PdfDocument, layers: PlanLayers) -> None:
    if labels := layers.list_violation_labels():
        document.add_heading("Where the roads break a rule")
        document.add_table([[description] for _, description in labels], [1], "L", has_header=False)


def _add_works_section(document: PdfDocument, layers: PlanLayers) -> None:
    if document.page_no() == 1:
        document.add_page()
    document.add_heading("The works, in order")
    if layers.works.empty:
        document.add_paragraph("None is proposed.")
        return
    document.add_paragraph(
        "Each stage adds to the last. The last column is the least warning if that item alone were left out; "
        "a dash is a road that some destination cannot do without."
    )
    cost_heading, cost_field = rows.get_cost_column(layers)
    total = {"Kind": "Total", cost_heading: f"{layers.works[cost_field].sum():,.0f}"}
    widths = WORK_COLUMNS | {cost_heading: 13, "Without": 9}
    _add_rows(document, [*rows.build_work_rows(layers), total], widths)
    _add_metric_rows(document, list(rows.build_stage_rows(layers).values()))


def _add_targets_section(document: PdfDocument, layers: PlanLayers) -> None:
    document.add_heading("Each target, the least warned first")
    table_rows = rows.build_target_rows(layers)
    ranked = [table_rows[row] | {"No.": str(row + 1)} for row in layers.rank_targets()]
    _add_rows(document, ranked, TARGET_COLUMNS)


def _add_rows(document: PdfDocument, table_rows: list[rows.Row], widths: dict[str, int]) -> None:
    """Add a table of those columns in `widths` that the first of `table_rows` has."""
    headings = [heading for heading in widths if heading in table_rows[0]]
    alignments = "".join("L" if heading in LEFT_ALIGNED_COLUMNS else "R" for heading in headings)
    cells = [[row.get(heading, "") for heading in headings] for row in table_rows]
    document.add_table([headings, *cells], [widths[heading] for heading in headings], alignments)


def _add_trips_section(document: PdfDocument, layers: PlanLayers) -> None:
    document.add_heading("Whose trips change")
    closures, before = layers.select_closures(existing=False).to_dict("records"), layers.summary["before"]
    table_rows = [
        [
            f"Barrier {closure['id']}",
            closure["trip"],
            f"+{format_metres(closure['extra_m'])}" if math.isfinite(closure["extra_m"]) else "cut",
        ]
        for closure in closures
        if isinstance(closure["trip"], str)
    ]
    if before and "route_m" in before:
        changes = zip(layers.targets["name"], layers.targets["route_m"] - before["route_m"], strict=True)
        table_rows += [
            ["The plan", f"The nearest gate to {name}", f"{change:+,.0f} m"]
            for name, change in changes
            if abs(change) >= 1
        ]
    if table_rows:
        document.add_paragraph("For each barrier, this is the trip that passes there today and grows most.")
        document.add_table([["Cause", "Trip", "Change"], *table_rows], [2, 8, 2], "LLR")
    else:
        document.add_paragraph("No road is closed on any trip that is made today.")


def _add_metrics_section(document: PdfDocument, layers: PlanLayers) -> None:
    document.add_heading("Other figures")
    stage_rows = rows.build_stage_rows(layers).values()
    _add_metric_rows(document, [row for row in rows.build_total_rows(layers) if row not in stage_rows])
    document.add_paragraph(format_plain_advice(layers.summary["limit"]))


def _add_metric_rows(document: PdfDocument, table_rows: list[rows.MetricRow]) -> None:
    if cells := [[row.label, row.full_value] for row in table_rows]:
        document.add_table(cells, [3.6, 6.4], "LL", has_header=False)


def _add_assumptions_section(document: PdfDocument, layers: PlanLayers) -> None:
    summary, limits = layers.summary, VehicleLimits(**layers.summary["vehicle"])
    speed, offroad_speed = format_kmh(summary["speed_kmh"]), format_kmh(summary["offroad_speed_kmh"])
    rules = sentences.format_rules(layers)
    speed_clause = f"is driven flat out from {speed}" if layers.uses_vehicle_dynamics else f"keeps to {speed}"
    document.add_heading("What is assumed")
    for paragraph in (
        sentences.explain_warning_times(layers),
        "The secured warning is the off-road warning with the barrier lines standing. "
        "The buildings and all barriers stop a vehicle.",
        f"A vehicle {speed_clause} on the roads, and crosses open ground at {offroad_speed}.",
        f"Flat out, it accelerates at {limits.acceleration:g} m/s² up to {format_kmh(limits.top_speed_kmh)}, "
        f"brakes at {limits.braking:g} m/s², and corners with a friction of {limits.friction:g}.",
        f"The rules for the roads: {rules}. {sentences.format_relaxed_rules(layers)}" if rules else "",
        _format_unit_prices(layers),
        "This is a layout, with no earthworks, drainage or sight lines. It does not replace an engineering "
        "design or a vehicle dynamics assessment.",
    ):
        document.add_paragraph(paragraph)


def _format_unit_prices(layers: PlanLayers) -> str:
    prices = layers.prices
    prefix = (
        f"The rates, in {prices.currency}" if prices.currency else "With no prices, the costs are weights"
    )
    rates = [
        f"{getattr(prices, kind.rate):,.10g} {'per metre of' if kind.unit == 'm' else 'per'} {kind.label}"
        for kind in WORK_KINDS.values()
    ]
    return f"{prefix}: {text.join_with_and(rates)}."
