"""Design a dense site for three budgets, and write the chart and the web map to depot_sweep/."""

from pathlib import Path

import cdgeo

site = cdgeo.read_site(Path(__file__).parents[1] / "data/depot.geojson")
result = cdgeo.sweep(site, budgets=["1.3x", "1.6x", "2x"])

print(result.table[["budget", "cost", "cd_m", "warning_s", "ceiling_m"]].round(1).to_string(index=False))
result.save("depot_sweep", overwrite=True)
