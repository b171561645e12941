"""Regenerate the images of the README and the tutorial. Usage: python benchmarks/pictures.py"""

import tempfile
from pathlib import Path

from PIL import Image

import cdgeo

REPOSITORY_ROOT = Path(__file__).resolve().parents[1]
MAX_SIZE_PX, COLOUR_COUNT = 1400, 128  # legible, and small enough to commit


def save_image(result: cdgeo.Plan | cdgeo.Comparison, file_name: str) -> None:
    with tempfile.TemporaryDirectory() as temporary_directory:
        image = Image.open(next(path for path in result.save(temporary_directory) if path.suffix == ".png"))
        image.thumbnail((MAX_SIZE_PX, MAX_SIZE_PX), Image.Resampling.LANCZOS)
        quantized = image.convert("RGB").quantize(COLOUR_COUNT, Image.Quantize.FASTOCTREE)
        quantized.save(REPOSITORY_ROOT / "docs" / file_name, optimize=True)


def main() -> None:
    site = cdgeo.read_site(REPOSITORY_ROOT / "data/campus.geojson")
    prices = REPOSITORY_ROOT / "data/prices.toml"
    existing = cdgeo.evaluate(site, secure=None, prices=prices)
    first_plan = cdgeo.design(site, aim="secured", warning="10s", prices=prices)
    extended_plan = cdgeo.design(
        site, start_from=first_plan, aim="secured", budget="400000USD", prices=prices
    )
    save_image(existing, "tutorial-today.png")
    save_image(first_plan, "campus.png")
    comparison = cdgeo.compare(existing, first_plan, extended_plan, names=["today", "ten_seconds", "more"])
    save_image(comparison, "tutorial-options.png")
    save_image(cdgeo.design(cdgeo.read_site(REPOSITORY_ROOT / "data/tonopah.geojson")), "tonopah.png")


if __name__ == "__main__":
    main()
