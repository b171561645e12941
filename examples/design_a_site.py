"""Design the Tonopah site, and write the layers, the web map and the figure to tonopah_design/."""

from pathlib import Path

import cdgeo

site = cdgeo.read_site(Path(__file__).parents[1] / "data/tonopah.geojson")
plan = cdgeo.design(site, budget="2x", rules=cdgeo.RoadRules(separation=60))

print(f"{plan.cost:,.0f} m of road gives a warning distance of {plan.cd:,.0f} m.")
print(f"The upper bound is {plan.ceiling:,.0f} m.")
print(plan.targets[["name", "unique_m", "warning_s", "detour"]].round(1).to_string(index=False))
plan.save("tonopah_design", overwrite=True)
