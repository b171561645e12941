"""Evaluate Tonopah's existing road network, then improve it with road closures and with new roads."""

from pathlib import Path

import cdgeo

data = Path(__file__).parents[1] / "data"
site = cdgeo.read_site(data / "tonopah.geojson", roads=data / "tonopah_roads.geojson")

existing = cdgeo.evaluate(site)
print(f"The critical target is {existing.summary['weakest']}, at a warning distance of {existing.cd:,.0f} m.")

closed = cdgeo.design(site, new_roads=False)
print(f"With {len(closed.closures)} road closures, the minimum warning distance is {closed.cd:,.0f} m.")

rebuilt = cdgeo.design(site, budget="1x")
print(f"With {rebuilt.summary['new_m']:,.0f} m of new road too, it is {rebuilt.cd:,.0f} m.")
