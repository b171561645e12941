"""The notebook representation of a plan: plan.png, and the advice that the figure omits."""

from base64 import b64encode
from html import escape

from cdgeo.export import sentences, text
from cdgeo.export.plots.plan_figure import render_plan_png
from cdgeo.results.layers import PlanLayers


def render_plan_html(layers: PlanLayers) -> str:
    """Return self-contained HTML with no scripts and no network requests."""
    layers = layers.with_display_names()
    headline = escape(f"{text.format_title(layers)}: {text.sanitize_text(sentences.format_headline(layers))}")
    advice = escape(text.sanitize_text(sentences.get_advice(layers)))
    png_base64 = b64encode(render_plan_png(layers)).decode()
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><img src="data:image/png;base64,{png_base64}" '
        f'alt="{headline}" style="max-width: 100%"><p>{advice}</p></div>'
    )
