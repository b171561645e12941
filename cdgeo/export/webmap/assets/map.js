// Draws the features from features.py on a Leaflet map, and binds them to the panel.
// User text enters the page only through createElement(), as text nodes.

const MAX_AUTO_ZOOM = 19; // limit of automatic zooming; a door is about 10 pixels wide at this level

function createElement(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function createIcon({ key, icon }) {
  const node = createElement("span", key);
  node.style.cssText = icon;
  return node;
}

// Returns a polyline of `paths` for each stroke of a symbol.
function createStrokes({ strokes }, paths, options) {
  return strokes.map((stroke) => L.polyline(paths, { interactive: false, smoothFactor: 0.25, ...stroke, ...options }));
}

function createMarker(at, symbol, { label, kind = "", ...options } = {}) {
  const icon = L.divIcon({ className: `pin ${kind}`, iconSize: [0, 0], html: symbol });
  const marker = L.marker(at, { icon, keyboard: false, ...options });
  return label ? marker.on("add", () => marker.getElement().append(label)) : marker;
}

// Returns a non-interactive text marker for each of `labels`, such as grades.
function createTextMarkers(labels, className, options) {
  return labels.map(({ at, text }) =>
    createMarker(at, createElement("span", className, text), { interactive: false, zIndexOffset: -1000, ...options }));
}

function addControl(map, position, node) {
  L.DomEvent.disableClickPropagation(node);
  Object.assign(L.control({ position }), { onAdd: () => node }).addTo(map);
  return node;
}

// Draws the features under the roads. Returns a function that sets whether a basemap shows through them.
function drawSite(map, background) {
  map.createPane("site").style.zIndex = 350;
  const layers = background.flatMap(({ key, strokes, paths }) => strokes.map((stroke) =>
    L[stroke.fill ? "polygon" : "polyline"](paths, { interactive: false, smoothFactor: 0.3, pane: "site", className: key, ...stroke }).addTo(map)));
  return (isTransparent) => {
    for (const layer of layers) layer.setStyle({ fillOpacity: !isTransparent ? 1 : layer.options.className === "boundary" ? 0 : 0.35 });
  };
}

// A tile layer is created only when its basemap is selected, so that no tile is requested before then.
function addBasemaps(map, { tiles, basemap }, setTransparent) {
  if (!tiles) return; // a site on a local grid is not georeferenced
  const buttons = Object.entries({ plain: { label: "Plain" }, ...tiles }).map(([name, { label, host }]) => {
    const button = Object.assign(createElement("button", "", label), { type: "button", value: name });
    if (host) button.title = `Fetches map tiles from ${host}, which learns what area you are looking at`;
    button.addEventListener("click", () => showBasemap(name));
    return button;
  });
  addControl(map, "topright", createElement("div", "switch leaflet-bar", ...buttons));
  const notice = addControl(map, "topright", createElement("div", "notice", "The background could not be fetched."));
  let layer;

  function showBasemap(name) {
    layer?.remove();
    const provider = tiles[name];
    layer = provider && L.tileLayer(provider.url, { attribution: provider.credit, maxNativeZoom: provider.zoom, maxZoom: 21 });
    layer?.on("tileerror tileload", (event) => (notice.hidden = event.type === "tileload" || event.target !== layer));
    layer?.addTo(map);
    notice.hidden = true;
    setTransparent(Boolean(layer));
    map.getContainer().classList.toggle("on-tiles", Boolean(layer));
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === name);
  }
  showBasemap(basemap ?? "plain");
}

function createTargetMarker(layout, row) {
  const target = layout.targets[row];
  const isCritical = target.rank === 1 && layout.targets.length > 1;
  const badge = createElement("span", isCritical ? "badge weakest" : "badge", row + 1);
  badge.style.cssText = `--colour: ${target.colour}; --on-colour: ${target.ink}`;
  const label = createElement("span", "label", createElement("bdi", "", target.name), createElement("b", "", target.label));
  const zIndexOffset = 1e6 - 2000 * target.rank; // the critical target is on top
  return createMarker(target.at, badge, { label, title: `${target.name}: ${target.label}`, zIndexOffset });
}

function drawShortcut(target, symbols, className) {
  return createStrokes(target?.blocked ? symbols.blocked_shortcut : symbols.shortcut, target?.shortcut ?? [], { className });
}

// Returns the perimeter as a band, and the linear work items except roads. Selecting a target does not dim them.
function drawWorkLines({ perimeter, works }, symbols) {
  const bindTooltip = (line, text) => line.bindTooltip(createElement("span", "", text), { sticky: true });
  const bands = perimeter
    .flatMap((path) => createStrokes(symbols.perimeter, path, { interactive: true, pane: "lining", className: "perimeter" }))
    .map((band) => bindTooltip(band, "The secured warning holds only if the boundary stops a vehicle here"));
  const lines = works.filter(({ paths, isRoad }) => paths.length && !isRoad).flatMap(({ paths, symbol, text }) => [
    ...createStrokes(symbol, paths, { className: symbol.key }),
    bindTooltip(L.polyline(paths, { opacity: 0, weight: 12 }), text), // invisible hover area
  ]);
  return [...bands, ...lines];
}

// Returns the containment as bands under the roads, with the shortest off-road times on top.
function drawContainment(layout, symbol, weight) {
  const style = { weight: 3 * weight, pane: "lining", className: "layout-road lining" };
  const bands = layout.containment.flatMap((lines, index) => createStrokes(symbol, lines, { ...style, color: symbol.shades[index] }));
  return L.layerGroup(bands.reverse());
}

// Returns the layers and markers of `layout`. A click calls `onSelectTarget` with a row, or `onSelectWork` with an id.
function drawLayout(layout, symbols, weight, onSelectTarget, onSelectWork) {
  const { strokes, targets } = layout;
  const sharedWeight = weight * layout.sharedWeight;
  const createLine = (rows, color, weight, options) =>
    L.polyline(rows.map((row) => layout.roads[row]), {
      color, weight, smoothFactor: 0.25, className: "layout-road", interactive: false, bubblingMouseEvents: false, ...options,
    });
  const markers = targets.map((_, row) => createTargetMarker(layout, row).on("click", () => onSelectTarget(row)));
  const formatJunctionTitle = (junction) => {
    const names = targets.filter((target) => target.fork === junction).map((target) => target.name).join(", ");
    return names ? `Reveals ${names}` : "Fork";
  };
  const grades = createTextMarkers(layout.grades, "grade");
  const tags = createWorkMarkers(layout.works, onSelectWork);
  const group = L.layerGroup([
    createLine(strokes.other, symbols.other.strokes[0].color, Math.max(0.4 * sharedWeight, 0.6)),
    createLine([...(sharedWeight === weight ? strokes.shared : []), ...strokes.private.flat()], "#fff", 1.6 * weight),
    createLine(strokes.shared, symbols.shared.strokes[0].color, sharedWeight),
    ...targets.map((target, row) =>
      createLine(strokes.private[row], target.colour, weight, { interactive: true })
        .bindTooltip(createElement("span", "", `Only to ${target.name}: ${target.time}`), { sticky: true })
        .on("click", () => onSelectTarget(row))),
    createLine(layout.newRoads, null, null, { ...symbols.road.strokes.at(-1), weight: 0.4 * weight }),
    ...drawShortcut(targets[layout.mostExposed], symbols, "layout-road"),
    ...drawWorkLines(layout, symbols),
    ...layout.forks.map((at, junction) =>
      createMarker(at, createIcon(symbols.junction), { title: formatJunctionTitle(junction) })),
    ...layout.markers.map(({ key, at, text }) =>
      createMarker(at, createIcon(symbols[key]), { zIndexOffset: 500 }).bindTooltip(createElement("span", "", text))),
    ...tags,
    ...grades,
    ...markers,
  ]);
  return { group, markers, grades, tags };
}

// Returns the route and shortcut of target `row`, its speed labels, and the notes on its junction and shortcut.
function drawRoute(layout, row, symbols, weight) {
  const target = layout.targets[row];
  const createLine = (rows, color, weight, options) =>
    L.polyline(rows.map((road) => layout.roads[road]), { color, weight, smoothFactor: 0.3, interactive: false, ...options });
  const dedicatedRoads = new Set(layout.strokes.private[row]);
  const speeds = createTextMarkers(target.speeds, "speed", { kind: "chosen", zIndexOffset: 400 });
  const route = L.featureGroup([
    ...speeds,
    createLine(target.route, "#fff", weight + 6, { className: "route" }),
    createLine(target.route, symbols.shared.strokes[0].color, weight + 2),
    createLine(target.route.filter((road) => dedicatedRoads.has(road)), target.colour, weight + 2),
    createLine(target.route.filter((road) => layout.newRoads.includes(road)), null, null, symbols.road.strokes.at(-1)),
    ...drawShortcut(target, symbols, "shortcut"),
  ]);
  const createNote = (at, key, ...content) =>
    createMarker(at, createIcon(symbols[key]), {
      label: createElement("span", "label note", ...content), kind: "chosen", zIndexOffset: 2e6, interactive: false,
    });
  const notes = [];
  if (target.fork !== null) {
    const name = createElement("b", "", target.name);
    notes.push(createNote(layout.forks[target.fork], "selected_junction", "Past this fork, only ", name, ` is left, ${target.time} away.`));
  }
  if (target.shortcutText) notes.push(createNote(target.shortcut[0], "shortcut_origin", target.shortcutText));
  notes.forEach((note) => route.addLayer(note));
  return { route, notes, speeds };
}

function showLayouts(map, data) {
  const { symbols, layouts } = data;
  const container = map.getContainer();
  const [layoutSelect, baselineCheckbox, containmentCheckbox] = ["layout", "compare", "lining"].map((id) => document.getElementById(id));
  const isCrowded = layouts[0].targets.length > 25;
  const weight = isCrowded ? 2.5 : 4.5;
  const fitSite = () => map.fitBounds(data.focus, { padding: [24, 24], animate: false });
  const siteMarkers = data.markers.map(({ key, at, text }) => createMarker(at, createIcon(symbols[key]), {
    kind: "site",
    label: (text || key === "start") && createElement("span", "label", createElement(key === "start" ? "b" : "bdi", "", text)),
    title: text || symbols[key].label,
    zIndexOffset: { start: 1000, responder: 1001 }[key] ?? 0,
  }));
  const starts = siteMarkers.filter((_, index) => data.markers[index].key === "start");
  const places = siteMarkers.filter((_, index) => data.markers[index].key !== "start" && data.markers[index].text);
  const contourLabels = createTextMarkers(data.heights, "height");
  let layout, overlay, route, notes, speeds, baseline, containment, workLayer, selectedRow = null, selectedWorkId = null;

  // Work item tags are placed first, then notes and names. A note must not obscure the selected route.
  function updateLabels() {
    const getRank = (row) => (row === selectedRow ? 0 : layout.targets[row].rank);
    const [first, ...rest] = [...overlay.markers.keys()].sort((a, b) => getRank(a) - getRank(b)).map((row) => overlay.markers[row]);
    const roads = new Set(layout.targets[selectedRow]?.route ?? layout.targets.flatMap((target) => target.route));
    const required = [...notes, first, ...starts];
    const otherLines = selectedRow === null ? layout.works.flatMap(({ paths }) => paths) : [layout.targets[selectedRow].shortcut];
    const avoidedLines = [...[...roads].map((road) => layout.roads[road]), ...otherLines];
    placeLabels(map, [...required, ...rest, ...places], avoidedLines, required.length, placeTags(map, overlay.tags));
    hideOverlappingMarkers(map, [...speeds, ...overlay.grades, ...contourLabels]);
  }

  function setSelection(row, workId = null) {
    [selectedRow, selectedWorkId] = [row, workId];
    route?.remove();
    workLayer?.remove();
    ({ route, notes = [], speeds = [] } = row === null ? {} : drawRoute(layout, row, symbols, weight));
    route?.addTo(map);
    workLayer = workId === null ? null : drawWorkItem(layout.works.find(({ id }) => id === workId)).addTo(map);
    container.classList.toggle("choosing", row !== null);
    overlay.markers.forEach((marker, markerRow) => marker.getElement().classList.toggle("chosen", markerRow === row));
    for (const button of document.querySelectorAll("[data-target], [data-work]")) {
      const isSelected = button.dataset.work === workId || Number(button.dataset.target) === row;
      button.setAttribute("aria-pressed", isSelected);
      button.parentElement.classList.toggle("chosen", isSelected);
    }
    updateLabels();
  }

  // Fits the view to `bounds` if they are out of view or span less than a third of it.
  function zoomToBounds(bounds) {
    const size = map.project(bounds.getNorthEast()).distanceTo(map.project(bounds.getSouthWest()));
    const isSmall = size < Math.min(map.getSize().x, map.getSize().y) / 3;
    if (isSmall || !map.getBounds().contains(bounds)) {
      map.fitBounds(bounds, { padding: [50, 50], maxZoom: isSmall ? MAX_AUTO_ZOOM : map.getZoom(), animate: false });
    }
  }

  function toggleTarget(row) {
    setSelection(row === selectedRow ? null : row);
    if (selectedRow === null) return;
    document.querySelector(".targets:not([hidden]) .chosen").scrollIntoView({ block: "nearest" });
    zoomToBounds(route.getBounds().extend(layout.targets[row].at));
  }

  function toggleWork(id) {
    setSelection(null, id === selectedWorkId ? null : id);
    if (selectedWorkId === null) return;
    document.querySelector(".works:not([hidden]) .chosen")?.scrollIntoView({ block: "nearest" });
    zoomToBounds(workLayer.getBounds());
  }

  function showBaseline() {
    baseline?.remove();
    const strokes = createStrokes(symbols.baseline, layout.baseline, { className: "baseline" });
    baseline = baselineCheckbox?.checked ? L.layerGroup(strokes).addTo(map) : null;
    container.classList.toggle("comparing", Boolean(baseline));
  }

  function showContainment() {
    containment?.remove();
    containment = containmentCheckbox?.checked ? drawContainment(layout, symbols.containment, weight).addTo(map) : null;
  }

  function showLayout(index) {
    overlay?.group.remove();
    layout = layouts[index];
    overlay = drawLayout(layout, symbols, weight, toggleTarget, toggleWork);
    overlay.group.addTo(map);
    for (const node of document.querySelectorAll("[data-layout]")) node.hidden = Number(node.dataset.layout) !== index;
    for (const dot of document.querySelectorAll("[data-choice]")) dot.classList.toggle("chosen", Number(dot.dataset.choice) === index);
    if (layoutSelect) layoutSelect.value = index;
    showBaseline();
    showContainment();
    setSelection(selectedRow);
  }

  L.Projection.SphericalMercator.MAX_LATITUDE = 89.999; // Leaflet would flatten a site beyond 85 degrees
  container.classList.toggle("crowded", isCrowded);
  map.createPane("lining").style.zIndex = 375;
  fitSite();
  addBasemaps(map, data, drawSite(map, data.background));
  const fitButton = Object.assign(createElement("button", "", "Fit"), { type: "button", title: "Show the whole layout", onclick: fitSite });
  addControl(map, "topleft", createElement("div", "switch leaflet-bar", fitButton));
  L.control.scale({ imperial: false, maxWidth: 160 }).addTo(map);
  map.attributionControl.setPrefix("Leaflet");
  if (data.attribution) map.attributionControl.addAttribution(createElement("span", "", data.attribution).outerHTML);
  L.layerGroup([...siteMarkers, ...contourLabels]).addTo(map);
  showLayout(Number(layoutSelect?.value ?? 0));

  map.on("moveend", updateLabels).on("click", () => setSelection(null));
  addEventListener("keydown", (event) => event.key === "Escape" && setSelection(null));
  layoutSelect?.addEventListener("change", () => showLayout(Number(layoutSelect.value)));
  baselineCheckbox?.addEventListener("change", showBaseline);
  containmentCheckbox?.addEventListener("change", showContainment);
  document.querySelector("aside").addEventListener("click", (event) => {
    const { target, choice, work: workId, shortcut } = event.target.closest("button, [data-choice]")?.dataset ?? {};
    if (workId) toggleWork(workId);
    if (shortcut) zoomToBounds(L.latLngBounds(layout.targets[shortcut].shortcut));
    if (target) toggleTarget(Number(target));
    if (choice) showLayout(Number(choice));
  });
  addPrintHandlers(map, L.latLngBounds(data.focus));
}
