"""Design generated crowded sites, and check the rules, the upper bounds and the advice on them.

Usage: python benchmarks/crowded.py [--count N] [--first SEED] [CHECK ...]

Each site is designed with the default options, and again for each CHECK, which by default is all of them:

    road       with --aim road, for CD / upper bound
    junctions  with --aim road and no junction rules, for the cost of those rules
    advice     with the options that the default design advises
    effort     with --aim road and ten times the restarts, which must not exceed the upper bound
    none       no further design

One process runs on each core. On two, all the checks take about an hour.
"""

import argparse
import json
import logging
import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

import cdgeo
from cdgeo.parallel.runner import count_cores

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.crowded import generate_crowded_site

CHECKS = ("road", "junctions", "advice", "effort")


def parse_advice_options(options: str) -> dict[str, object]:
    """Convert the command-line flags `options` to keyword arguments of `cdgeo.design`."""
    values = {name.replace("-", "_"): value for name, value in re.findall(r"--(\S+) (\S+)", options)}
    keywords: dict[str, object] = {name: values.pop(name) for name in ("budget", "aim") if name in values}
    if "restarts" in values:
        keywords["restarts"] = int(values.pop("restarts"))
    return keywords | {"rules": cdgeo.RoadRules(**values)}


def run_checks(checks: list[str], seed: int) -> dict[str, object]:
    warnings.simplefilter("ignore", cdgeo.CdgeoWarning)
    site, error_records = generate_crowded_site(seed), []
    logging.getLogger("cdgeo").handlers = [handler := logging.Handler()]
    handler.emit = error_records.append  # cdgeo logs a failed verification and an exceeded upper bound
    row: dict[str, object] = {"seed": seed, "targets": len(site.targets)}
    start_time = time.perf_counter()
    try:
        plan = cdgeo.design(site)
    except cdgeo.CdgeoError as error:
        return row | {"error": str(error)}
    summary = plan.summary
    row |= {"seconds": time.perf_counter() - start_time, "relaxed": bool(summary["relaxed"]), "cd_m": plan.cd}
    row |= {"share": plan.cd / plan.ceiling, "limit": summary["limit"]["cause"], "offroad_s": plan.offroad}
    row["offroad_share"] = plan.offroad / summary["offroad_ceiling_s"]
    row["secured_share"] = (plan.targets["secured_s"] / plan.targets["goal_s"]).min()
    if summary["barrier_line_m"]:  # relative to lining both sides of the road, for the same warning time
        lined_length_m = plan.containment["length_m"][plan.containment["offroad_s"] < plan.secured].sum()
        row["line_to_lining"] = summary["barrier_line_m"] / (2 * lined_length_m) if lined_length_m else None
    if {"road", "junctions", "effort"} & set(checks):
        road = cdgeo.design(site, aim="road", secure="none")
        row |= {"road_share": road.cd / road.ceiling, "cd_kept": plan.cd / road.cd}
        row["offroad_gain"] = plan.offroad / max(road.offroad, 0.01)
    if "junctions" in checks:
        rules = cdgeo.RoadRules(junction_angle=None, junction_spacing=None)
        relaxed_plan = cdgeo.design(site, aim="road", budget=summary["budget"], rules=rules)
        row["junctions_keep"] = road.cd / relaxed_plan.cd
    if "advice" in checks and (options := summary["limit"]["options"]):
        advised_plan = cdgeo.design(site, **{"budget": summary["budget"]} | parse_advice_options(options))
        row["advice_gain"] = advised_plan.cd / plan.cd
    if "effort" in checks:
        row["effort_share"] = cdgeo.design(site, aim="road", restarts=120).cd / road.ceiling
    return row | {"bugs": len(error_records)}


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first", type=int, default=1000)
    parser.add_argument("checks", nargs="*", default=CHECKS)
    arguments, rows = parser.parse_args(), []
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(count_cores()) as pool:
        for row in pool.map(partial(run_checks, arguments.checks), seeds):
            rows.append(row)
            rounded = {k: round(v, 3) if isinstance(v, float) else v for k, v in row.items()}
            print(json.dumps(rounded), flush=True)
    valid = pd.DataFrame(rows).dropna(subset="share")
    print(
        f"\n{len(valid)} of {arguments.count} sites are valid, {valid['relaxed'].sum()} by relaxing a rule."
    )
    print(f"{valid['bugs'].sum():.0f} layouts failed verification or exceeded an upper bound.")
    print(f"The barrier lines reach their goal on {(valid['secured_share'] >= 1 - 1e-6).sum()} sites.")
    if "advice_gain" in valid:
        gains = valid["advice_gain"].dropna()
        print(f"Following the advice gained 5% or more on {(gains >= 1.05).sum()} of {len(gains)} sites.")
    metrics = valid.select_dtypes("number").drop(columns=["seed", "targets", "bugs", "cd_m"])
    print(metrics.quantile([0, 0.1, 0.25, 0.5, 0.75, 1]).round(3).T.to_string())
    print(valid.groupby("limit")["share"].agg(["count", "min", "median"]).round(2).to_string())


if __name__ == "__main__":
    main()
