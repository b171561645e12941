"""The web map in offline Chromium. Every request is recorded and stubbed; none is sent."""

import math
import re
import shutil
import warnings
from dataclasses import replace

import folium
import pytest
import shapely
from playwright.sync_api import expect, sync_playwright

import cdgeo
from cdgeo.errors import InputError
from cdgeo.export import palette
from cdgeo.export.webmap.chart import build_sweep_map
from cdgeo.export.webmap.page import build_map, render_map_html
from cdgeo.model.advice import BindingConstraint
from tests.export import layouts
from tests.export.apps import require_application
from tests.network.sites import make_grid_site, make_road_site

DESKTOP = {"viewport": {"width": 1280, "height": 800}}
PHONE = {"viewport": {"width": 360, "height": 700}, "is_mobile": True, "has_touch": True}
BLANK_TILE_SVG = '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>'


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require_application(chromium, "Chromium", "chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", "--disable-quic"])


@pytest.fixture
def open_map(browser, tmp_path):
    """A function that opens a map file. Any console message, dialog or unexpected request fails the test."""
    errors, contexts = [], []

    def open_page(webmap, *, requests=errors, **device):
        def stub_request(route):
            requests.append(route.request.url)
            route.fulfill(body=BLANK_TILE_SVG, content_type="image/svg+xml")

        path = tmp_path / "map.html"
        path.write_bytes(render_map_html(webmap))
        contexts.append(browser.new_context(offline=True, **(DESKTOP | device)))
        page = contexts[-1].new_page()
        page.route(lambda url: url != path.as_uri(), stub_request)
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("dialog", lambda dialog: (errors.append(dialog.message), dialog.dismiss()))
        page.goto(path.as_uri())
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert errors == []


def get_centre(locator):
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def locate_badge(page, number):
    return page.locator(".pin .badge").get_by_text(str(number), exact=True)


def has_all_targets_in_view(page):
    map_box = page.locator(".folium-map").bounding_box()
    return all(
        0 < x - map_box["x"] < map_box["width"] and 0 < y - map_box["y"] < map_box["height"]
        for x, y in map(get_centre, page.locator(".pin .badge").all())
    )


def test_panel_shows_metrics_and_selected_target_shows_route_and_junction(open_map, retrofit_layers):
    page = open_map(build_map(retrofit_layers))
    expect(page.locator(".headline")).to_have_text(
        "Least warning of any target 30 s if vehicles keep to the roads (300 m at 36 km/h), at Depot "
        "15 s if they cut across open ground at 18 km/h, at Depot"
    )
    expect(page.locator(".targets .figure")).to_have_text(
        ["30 s · 15 s off road", "35 s · 18 s off road", "40 s · 20 s off road"]
    )
    widths = [bar.bounding_box()["width"] for bar in page.locator(".bar").all()]
    assert [40 * width / max(widths) for width in widths] == pytest.approx(
        [30, 15, 4, 35, 17.5, 4, 40, 20, 4], abs=0.2
    )
    expect(page.locator(".pin .closure")).to_have_count(1)
    expect(page.locator(".leaflet-control-attribution")).to_contain_text("© Mappers <b>")

    page.locator("[data-target]", has_text="Lab").click()
    start_x, start_y = get_centre(page.locator(".pin .start"))
    lab_x, lab_y = get_centre(locate_badge(page, 2))
    assert get_centre(page.locator(".selected_junction")) == pytest.approx((lab_x, start_y), abs=2)
    route_length = page.locator("path.route").evaluate("path => path.getTotalLength()")
    assert route_length == pytest.approx(lab_x - start_x + lab_y - start_y, abs=3)
    expect(page.locator(".chosen dl")).to_contain_text("750 m")
    shortcut_length = page.locator("path.shortcut").evaluate("path => path.getTotalLength()")
    assert shortcut_length == pytest.approx(math.hypot(lab_x - start_x, lab_y - start_y), abs=3)

    locate_badge(page, 1).click()
    expect(page.locator(".targets [aria-pressed=true] .name")).to_have_text("Depot")
    page.keyboard.press("Escape")
    expect(page.locator("path.route")).to_have_count(0)

    expect(page.locator("path.lining")).to_have_count(3)
    page.get_by_label("Road to line").uncheck()
    expect(page.locator("path.lining")).to_have_count(0)

    expect(page.locator("path.baseline")).to_have_count(0)
    page.get_by_label("today's roads").check()
    expect(page.locator("path.baseline")).to_be_visible()


def test_barrier_lines_appear_first_in_panel_and_replace_containment(open_map):
    names = layouts.SPECIAL_CHARACTER_NAMES
    page = open_map(build_map(layouts.add_barrier_lines(layouts.make_comb_layers(names))))
    expect(page.locator(".headline strong")).to_have_text(["27 s", "15 s", "30 s"])
    expect(page.locator(".targets .figure").first).to_have_text("27 s secured · 15 s without")
    expect(page.locator("path.lining, #lining")).to_have_count(0)
    expect(page.locator("path.perimeter")).to_have_count(1)
    expect(page.locator(".tag")).to_have_text(["L1", "L2", "L3"])
    description = "100 m of barrier line. Just north of Pond"
    expect(page.locator(".works .stage").last.locator("li")).to_have_text(
        [f"L3. {description}. Protects {names[1]}. Without it: 15 s."]
    )

    x, y = get_centre(page.locator("path.barrier_line").first)
    page.mouse.move(x, y)
    expect(page.locator(".leaflet-tooltip")).to_contain_text(
        f"Stage 1: L1. {description}. Protects {names[0]}"
    )
    expect(page.locator("img")).to_have_count(0)

    locate_badge(page, 1).click()
    expect(page.locator(".note").last).to_contain_text(
        "A 15 s shortcut begins here. The lines block it, and secure 27 s."
    )
    expect(page.locator("path.shortcut")).to_have_attribute("stroke", palette.MUTED)


def test_trial_kinds_have_tags_list_entries_legend_entries_and_lines(open_map, monkeypatch):
    layouts.register_trial_kinds(monkeypatch)
    page = open_map(build_map(layouts.add_trial_items(layouts.make_comb_layers())))
    expect(page.locator(".tag")).to_have_text(["P7", "P2", "D1"])
    expect(page.locator("[data-work]")).to_contain_text(
        ["P7. Concrete planter. By the gate", "P2. Concrete planter", "D1. 150 m of drainage ditch"]
    )
    for key, symbol in layouts.TRIAL_SYMBOLS.items():
        legend_key = page.locator(".legend li", has_text=symbol.label).locator(".key > span")
        for icon in (legend_key, page.locator(f".tag .{key}").first):
            expect(icon).to_be_visible()
            expect(icon).to_have_css("background-image", re.compile(symbol.colour[1:]))
    expect(page.locator("path.ditch")).to_have_attribute("stroke", layouts.TRIAL_SYMBOLS["ditch"].colour)


def test_edited_ids_display_verbatim_and_are_selectable(open_map):
    page = open_map(build_map(layouts.make_edited_layers()))
    assert sorted(page.locator(".tag").all_text_contents()) == sorted(layouts.EDITED_IDS)
    expect(page.locator(".stage h3")).to_contain_text(["Stage 1: L7 and <b>", "Stage 3"])
    for item_id, button in zip(layouts.EDITED_IDS, page.locator("[data-work]").all(), strict=True):
        button.click()
        expect(page.locator("[data-work][aria-pressed=true] b")).to_have_text(item_id)


def test_map_with_all_metrics_prints_on_one_page(open_map):
    page = open_map(build_map(layouts.make_all_metrics_layers()))
    expect(page.locator(".targets .short")).to_have_text(["1.5 s short", "14 s short"])
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="Letter"))) == 1


def test_names_with_special_characters_display_verbatim(open_map):
    names = layouts.SPECIAL_CHARACTER_NAMES
    layers = layouts.make_comb_layers(names)
    limit = BindingConstraint("target", names[1]).to_dict()
    overrides = {"title": names[0], "attribution": names[0], "limit": limit}
    layers = replace(layers, starts=layers.starts.assign(name=names[0]), summary=layers.summary | overrides)
    page = open_map(build_map(layers))
    assert page.title() == page.locator("h1").text_content() == names[0]
    assert page.locator(".targets .name").all_text_contents() == list(names)
    assert page.locator(".pin bdi").all_text_contents() == list(names)
    expect(page.locator(".notes")).to_contain_text(names[1])
    for name, button in zip(names, page.locator("[data-target]").all(), strict=True):
        button.click()
        expect(page.locator(".note b")).to_have_text(name)
    expect(page.locator("img")).to_have_count(0)


def test_tiles_are_fetched_only_after_basemap_is_selected(open_map):
    requests = []
    page = open_map(build_map(layouts.make_comb_layers()), requests=requests)
    page.get_by_label("Zoom in").click()
    page.wait_for_load_state("networkidle")
    assert requests == []
    page.get_by_role("button", name="Satellite").click()
    expect(page.locator(".leaflet-tile-loaded").first).to_be_attached()
    assert all(re.search(r"World_Imagery/.*/\d+/\d+/\d+$", url) for url in requests)
    page.get_by_role("button", name="Plain").click()
    expect(page.locator(".leaflet-tile")).to_have_count(0)


def test_basemap_argument_loads_tiles_on_page_load(open_map):
    requests = []
    page = open_map(build_map(layouts.make_comb_layers(), basemap="street"), requests=requests)
    expect(page.locator(".leaflet-tile-loaded").first).to_be_attached()
    assert "World_Street_Map" in requests[0]


@pytest.mark.parametrize(
    ("basemap", "host"),
    [
        ("OpenTopoMap", "opentopomap.org"),
        ("https://tiles.example.org/{z}/{x}/{y}.png", "example.org"),
    ],
)
def test_basemap_accepts_provider_name_or_url(open_map, basemap, host):
    requests = []
    open_map(build_map(layouts.make_comb_layers(), basemap=basemap), requests=requests)
    assert requests and all(host in request for request in requests)


@pytest.mark.parametrize(
    "basemap", ["Thunderforest.Outdoors", "https://example.org/{z}/{x}/{y}?k={key}", "x://y"]
)
def test_basemap_without_api_key_or_valid_url_is_rejected(basemap):
    with pytest.raises(InputError, match="URL"):
        build_map(layouts.make_comb_layers(), basemap=basemap)


def test_unknown_basemap_is_rejected():
    with pytest.raises(InputError, match="street or satellite"):
        build_map(layouts.make_comb_layers(), basemap="moon")


def test_map_stays_in_phone_viewport_when_target_is_selected(open_map):
    layers = layouts.make_comb_layers([f"Store {n} " + "x" * 60 for n in range(12)])
    page = open_map(build_map(layers), **PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert has_all_targets_in_view(page)
    page.locator("[data-target]").last.tap()
    expect(page.locator(".selected_junction")).to_be_in_viewport()
    expect(page.locator(".targets .chosen")).to_be_in_viewport()


def test_print_fits_layout_and_target_list_on_one_page(open_map, retrofit_layers):
    page = open_map(build_map(retrofit_layers))
    before = get_centre(locate_badge(page, 3))
    assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="Letter"))) == 1
    assert get_centre(locate_badge(page, 3)) == pytest.approx(before, abs=2)
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    assert has_all_targets_in_view(page)
    expect(page.get_by_role("button", name="Satellite")).to_be_hidden()


def test_metrics_display_with_javascript_disabled(open_map):
    page = open_map(build_map(layouts.make_comb_layers()), java_script_enabled=False)
    assert "35\xa0s" in page.locator(".targets").inner_text()


@pytest.mark.parametrize("origin", [(179.999, -16.8), (20, 87)], ids=["antimeridian", "far north"])
def test_map_preserves_aspect_ratio_at_antimeridian_and_high_latitude(open_map, origin):
    page = open_map(build_map(layouts.reproject_layers(layouts.make_comb_layers(origin=origin), 4326)))
    (start_x, start_y), (_, depot_y), (vault_x, _) = map(
        get_centre, [page.locator(".pin .start"), locate_badge(page, 1), locate_badge(page, 3)]
    )
    assert vault_x - start_x > 400
    assert (vault_x - start_x) / (start_y - depot_y) == pytest.approx(800 / 300, rel=0.02)


def test_map_supports_single_target_selection_and_custom_layers(open_map):
    webmap = build_map(layouts.make_comb_layers(["Alone"]))
    folium.CircleMarker([37.8, -116.8], color="lime").add_to(webmap)
    page = open_map(webmap)
    locate_badge(page, 1).click()
    expect(page.locator("path.route")).to_have_count(1)
    expect(page.locator("path[stroke=lime]")).to_be_visible()


def test_sweep_map_switches_between_layouts(open_map):
    page = open_map(build_sweep_map(*layouts.make_sweep()))
    headline_times = page.locator(".headline:visible strong")
    expect(headline_times).to_have_text(["30 s", "15 s"])
    initial_x = get_centre(locate_badge(page, 3))[0]
    page.get_by_label("Layout", exact=True).select_option(label="Budget 900\xa0m: 10\xa0s, 5.0\xa0s off road")
    expect(headline_times).to_have_text(["10 s", "5.0 s"])
    assert get_centre(locate_badge(page, 3))[0] < initial_x - 100
    page.locator("[data-choice='1']").click()
    expect(headline_times).to_have_text(["20 s", "10 s"])
    expect(page.locator(".targets:visible .figure").first).to_have_text("20 s · 10 s off road")


def test_target_list_is_sorted_by_rank_and_shows_shortfall(open_map):
    layers = layouts.make_comb_layers()
    targets = layers.targets.assign(response_s=[10, 70, 40], margin_s=[20, -35, 0])
    summary = layers.summary | {"weighted_cd_m": 350, "weakest": "Lab"}
    page = open_map(build_map(replace(layers, targets=targets, summary=summary)))
    expect(page.locator(".targets .name")).to_have_text(["Lab", "Vault", "Depot"])
    expect(page.locator(".pin .weakest")).to_have_text("2")
    expect(page.locator(".targets .short")).to_have_text(["35 s short"])
    expect(page.locator(".facts")).to_contain_text("2 of 3 targets")


@pytest.mark.parametrize("device", [DESKTOP, PHONE])
@pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")
def test_selecting_target_shows_speed_profile(open_map, device):
    roads = [[(0, -100), (0, 0)], [(0, 0), (200, 0), (200, 200)], [(0, 0), (-60, 0)]]
    site = make_road_site(roads, [(200, 200), (-60, 0)], [(0, -100)])
    page = open_map(cdgeo.evaluate(site).explore(), **device)
    expect(page.locator(".flat-out")).to_contain_text("flat out")
    expect(page.locator(".speed")).to_have_count(0)
    page.locator('[data-target="0"]').click()
    speeds = [int(label.split()[0]) for label in page.locator(".speed:visible").all_inner_texts()]
    assert 30 < min(speeds) < 45 < 90 < max(speeds)
    expect(page.locator(".speeds:visible")).to_contain_text("Door, 130")
    page.keyboard.press("Escape")
    expect(page.locator(".speed")).to_have_count(0)


# Returns the ids of the work item labels that are hidden, outside the map or overlapping another element.
FIND_OBSCURED_LABELS_JS = """() => {
  const getBox = (node) => node.getBoundingClientRect();
  const mapBox = getBox(document.querySelector(".folium-map"));
  const visible = [...document.querySelectorAll(".tag, .label, .pin .badge, .pin .start, .leaflet-control")]
    .filter((node) => getComputedStyle(node).visibility === "visible" && node.offsetWidth);
  const hasOverlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const isWithin = (a, b) => a.left >= b.left && a.right <= b.right && a.top >= b.top && a.bottom <= b.bottom;
  return [...document.querySelectorAll(".tag > *")].filter((part) => {
    const box = getBox(part);
    const isFaded = getComputedStyle(part.closest(".pin")).opacity < 1 || !box.width;
    const isOverlapped = visible.some((other) => other !== part.parentNode && hasOverlap(box, getBox(other)));
    return isFaded || isOverlapped || !isWithin(box, mapBox);
  }).map((part) => part.parentNode.textContent);
}"""


@pytest.fixture(scope="module", params=[0, 2, 3])
def retrofit_plan(request):
    """A retrofit of a street grid, with new roads, closures and barrier lines."""
    with warnings.catch_warnings(action="ignore", category=cdgeo.CdgeoWarning):
        site = make_grid_site(request.param, size=4, n_targets=4, is_busy=True)
        return cdgeo.design(site, cell=15, restarts=1, tuning={"rounds.work": 1000})


def test_work_item_labels_are_visible_on_desktop_phone_and_one_printed_page(open_map, retrofit_plan):
    assert {"B1", "L1"} <= set(retrofit_plan.works["id"])
    for device in (PHONE, DESKTOP):
        page = open_map(retrofit_plan.explore(), **device)
        assert sorted(page.locator(".tag").all_inner_texts()) == sorted(retrofit_plan.works["id"])
        assert page.evaluate(FIND_OBSCURED_LABELS_JS) == []
    expect(page.locator("[data-work]").first).to_be_in_viewport()
    assert "--" not in page.locator("aside").text_content()
    page.locator("[data-target]").first.click()
    page.get_by_role("button", name="Fit").click()
    for paper in ("A4", "Letter"):
        assert len(re.findall(rb"/Type\s*/Page\b", page.pdf(format=paper))) == 1
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.emulate_media(media="print")
    assert page.evaluate(FIND_OBSCURED_LABELS_JS) == []


def test_selecting_closure_by_keyboard_shows_lengthened_trip(open_map, retrofit_plan):
    closure = retrofit_plan.closures.sort_values("extra_m").iloc[-1]
    page = open_map(retrofit_plan.explore())
    row = page.locator(f"[data-work={closure['id']}]")
    expect(row).to_contain_text(closure["trip"])
    row.press("Enter")
    expect(row).to_have_attribute("aria-pressed", "true")
    length_after, length_before = (
        page.locator(f"path.{name}").evaluate("path => path.getTotalLength()")
        for name in ("trip", "trip-today")
    )
    assert length_after > length_before > 0


@pytest.mark.filterwarnings("ignore::cdgeo.CdgeoWarning")
def test_entry_points_are_labelled_and_short_shortcut_is_zoomable(open_map):
    roads = [[(0, 0), (100, 0)], [(100, 0), (900, 0)], [(100, 0), (100, 12), (880, 12)]]
    roads += [[(50, 0), (50, -80)], [(800, 0), (800, -80)]]
    names = ["Drive", "Long Road", "Side Road", "Front Lane", "Back Lane"]
    site = make_road_site(roads, [(900, 0), (880, 12)], boundary=shapely.box(-5, -60, 950, 60), name=names)
    page = open_map(cdgeo.evaluate(site, secure=None).explore())
    page.locator(".pin .critical_entry_point").hover()
    expect(page.locator(".leaflet-tooltip")).to_contain_text(re.compile("on Back Lane.*7.2"))
    expect(page.locator(".pin :is(.entry_point, .critical_entry_point)")).to_have_count(2)
    page.locator("[data-target='1']").click()
    expect(page.locator(".chosen .by-shortcut")).to_contain_text("begins on Long Road")
    page.get_by_role("button", name="Show it").click()
    assert page.locator("path.shortcut").evaluate("path => path.getTotalLength()") > 40
    expect(page.locator(".shortcut_origin")).to_be_in_viewport()
