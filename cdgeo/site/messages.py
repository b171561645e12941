"""Formatting helpers for warnings and errors about a site."""

import re
from collections.abc import Iterable

import pandas as pd

OSM_ID = re.compile(r"(node|way|relation)/-?\d+")


def format_list(items: Iterable[str], max_items: int = 5) -> str:
    """Join the first `max_items` of `items`, and append the count of the rest."""
    texts = list(items)
    suffix = f" and {len(texts) - max_items:,} more" if len(texts) > max_items else ""
    return ", ".join(texts[:max_items]) + suffix


def describe_features(features: pd.DataFrame) -> str:
    """Format the role, name and source of `features`, as in "target 'Depot' in site.gpkg"."""
    texts = []
    for row in features.itertuples():
        label = repr(row.name) if row.name else f"number {row.number}"
        texts.append(f"{row.role} {label} in {row.source}")
    return format_list(texts, max_items=3)


def is_descriptive_name(name: str | None) -> bool:
    """Return whether `name` is non-empty and is not an OpenStreetMap id."""
    return bool(name) and not OSM_ID.fullmatch(str(name))
