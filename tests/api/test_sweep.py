"""`sweep` is monotonic in the budget, builds one mesh, and resumes to the same result."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from pandas.testing import assert_frame_equal

import cdgeo
from cdgeo import CdgeoError, CdgeoWarning, InputError, NoLayoutError
from cdgeo.api.sweep import run, searches
from tests import tiny
from tests.tiny import QUICK

pytestmark = pytest.mark.usefixtures("short_runs")

BUDGETS = ["2x", "1.3x", "1.6x"]
PAPER_OPTIONS = {"method": "reattachment", "cell": 20}


@pytest.fixture(scope="module")
def site():
    return tiny.build_site()


@pytest.fixture(scope="module")
def complete_sweep(site):
    return cdgeo.sweep(site, budgets=BUDGETS, **QUICK)


def record_calls(monkeypatch, module, name):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **kwargs: calls.append(args) or function(*args, **kwargs))
    return calls


def test_sweep_table_is_sorted_and_matches_plans(complete_sweep):
    table = complete_sweep.table
    assert complete_sweep.complete
    assert list(table)[:6] == ["budget", "cost", "cd_m", "warning_s", "ceiling_m", "detour"]
    cheapest_cost = complete_sweep.plans[0].summary["cheapest"]["cost"]
    assert list(table.budget / cheapest_cost) == pytest.approx([1.3, 1.6, 2])
    assert (table.cd_m.diff()[1:] > 0).all()
    assert ((table.cost <= table.budget) & (table.cd_m <= table.ceiling_m)).all()
    assert list(table.cd_m) == [plan.targets.unique_m.min() for plan in complete_sweep.plans]
    assert list(table.detour) == [plan.targets.detour.max() for plan in complete_sweep.plans]


@pytest.mark.filterwarnings("ignore:No random tree fitted")
def test_random_method_sweep_is_monotonic_and_preprocesses_once(site, monkeypatch):
    preprocess_calls = record_calls(monkeypatch, run, "preprocess_problem")
    budgets = [f"{3 + step / 10}x" for step in range(6)]
    table = cdgeo.sweep(site, budgets=budgets, method="random", **QUICK).table
    assert len(table) == 6 and table.cd_m.is_monotonic_increasing
    assert (table.cost <= table.budget).all()
    assert len(preprocess_calls) == 1


def test_sweep_satisfies_detour_limits_and_is_monotonic_in_them(site):
    table = cdgeo.sweep(site, budgets="3x", detours="none,1.15", **QUICK).table
    assert table.max_detour.fillna(0).tolist() == [1.15, 0]
    assert table.detour[0] <= 1.15 < table.detour[1]
    assert table.cd_m[0] < table.cd_m[1]


def test_unequal_response_times_add_weighted_cd_column():
    table = cdgeo.sweep(tiny.build_site(response_s=[30, 10, 10]), budgets=BUDGETS, **PAPER_OPTIONS).table
    assert table.weighted_cd_m.is_monotonic_increasing
    assert ((table.cd_m <= table.weighted_cd_m) & (table.weighted_cd_m <= table.ceiling_m)).all()


@pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")
def test_retrofit_sweep_is_never_worse_than_existing_network():
    site = tiny.build_site(with_roads=True)
    table = cdgeo.sweep(site, budgets=["0.01x", "1x"], **QUICK).table
    assert cdgeo.evaluate(site).cd <= table.cd_m[0] + 1e-6 < table.cd_m[1]


def test_sweep_skips_infeasible_budget(site):
    with pytest.warns(CdgeoWarning, match="100 m is skipped"):
        assert len(cdgeo.sweep(site, budgets="100m,2x,2.0x", **PAPER_OPTIONS).table) == 1
    with pytest.raises(NoLayoutError):
        cdgeo.sweep(site, budgets=[100, 200], **PAPER_OPTIONS)


def test_stopped_sweep_resumes_to_same_result(site, complete_sweep, tmp_path, monkeypatch):
    checkpoint_path = tmp_path / "points"
    options = {"budgets": BUDGETS, "checkpoint": checkpoint_path, **QUICK}
    with ThreadPoolExecutor(1) as executor:
        partial_sweep = cdgeo.sweep(
            site, executor=executor, progress=lambda *_: checkpoint_path.exists(), **options
        )
    assert not partial_sweep.complete and 1 <= len(partial_sweep.table) < 3

    with checkpoint_path.open("a") as stream:
        stream.write('\n{"sweep": "cut short by a ki')
    search_calls = record_calls(monkeypatch, searches, "optimize_layout")
    with pytest.warns(CdgeoWarning, match=f"Resuming.* {len(partial_sweep.table)} of 3"):
        resumed = cdgeo.sweep(site, **options)
    assert len(search_calls) == 6 - len(partial_sweep.table)
    assert_frame_equal(resumed.table, complete_sweep.table, check_exact=True)
    assert all(a.roads.equals(b.roads) for a, b in zip(resumed.plans, complete_sweep.plans, strict=True))


def test_sweep_raises_if_stopped_before_first_point(site):
    with pytest.raises(CdgeoError, match="before any point"):
        cdgeo.sweep(site, progress=lambda *_: True, **PAPER_OPTIONS)


@pytest.mark.parametrize(
    ("targets", "overrides", "expected_count"),
    [({}, {"speed": 30}, 0), ({}, {"seed": 1}, 1), ({}, {"cell": 25}, 1), ({"response_s": [1, 2, 3]}, {}, 1)],
)
@pytest.mark.filterwarnings("ignore:Resuming")
def test_checkpoint_is_reused_only_for_same_fingerprint(
    site, tmp_path, monkeypatch, targets, overrides, expected_count
):
    options = {"budgets": "2x", "checkpoint": tmp_path / "points", **PAPER_OPTIONS}
    cdgeo.sweep(site, **options)
    search_calls = record_calls(monkeypatch, searches, "optimize_layout")
    cdgeo.sweep(tiny.build_site(**targets), **options | overrides)
    cdgeo.sweep(site, **options)
    assert len(search_calls) == expected_count


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("my notes", "not a sweep's checkpoint"),
        ("[1]", "not a sweep's checkpoint"),
        (json.dumps({"cdgeo": "sweep checkpoint", "format": 2}), "has format 2"),
    ],
)
def test_invalid_checkpoint_is_rejected_and_unmodified(site, tmp_path, content, message):
    checkpoint_path = tmp_path / "points"
    checkpoint_path.write_text(content)
    with pytest.raises(InputError, match=message):
        cdgeo.sweep(site, checkpoint=checkpoint_path, **PAPER_OPTIONS)
    assert checkpoint_path.read_text() == content


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budgets": []}, "empty"),
        ({"budgets": "2x,plenty"}, "'plenty'"),
        ({"detours": [0.5]}, "detour"),
        ({"detours": [2], "method": "random"}, "no detour limit"),
    ],
)
def test_sweep_rejects_invalid_budgets_and_detours(site, options, message):
    with pytest.raises(InputError, match=message):
        cdgeo.sweep(site, **options)


def test_sweep_accepts_cost_one_ulp_over_budget(site, monkeypatch):
    def make_over_budget_layout(preprocessed, budget, *args, **kwargs):
        return replace(preprocessed.cheapest_new_layout, cost=math.nextafter(budget, math.inf))

    monkeypatch.setattr(searches, "optimize_layout", make_over_budget_layout)
    assert len(cdgeo.sweep(site, budgets="1x,1.5x", **PAPER_OPTIONS).table) == 2
