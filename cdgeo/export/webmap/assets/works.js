// Work item markers. Each has a tag with its symbol and id, which nothing may cover. Sizes are in pixels.

const TAG_STEP = 7; // radial distance between consecutive rings of candidate positions
const MAX_TAG_RINGS = 60;

// Returns a marker for each of `works`. A click calls `onSelect` with the id of the work item.
function createWorkMarkers(works, onSelect) {
  return works.map(({ id, at, symbol, paths, text }) => {
    const tag = createElement("span", paths.length ? "tag" : "tag anchored", createIcon(symbol), createElement("b", "", id));
    return createMarker(at, createElement("span", "leader"), { label: tag, kind: "work", zIndexOffset: 3e6 })
      .bindTooltip(createElement("span", "", text))
      .on("click", () => onSelect(id));
  });
}

// Yields a tag's candidate centres, nearest first. With `isAnchored` (a point), the first puts its symbol on `at`.
function* generateTagCentres(at, halfSize, isAnchored) {
  if (isAnchored) yield at.add([halfSize.x - halfSize.y, 0]);
  for (let ring = 0; ring < MAX_TAG_RINGS; ring++) {
    const centreCount = 8 + 2 * ring;
    for (let step = 0; step < centreCount; step++) {
      const angle = (2 * Math.PI * step) / centreCount - Math.PI / 2;
      const gap = 4 + ring * TAG_STEP;
      yield at.add([(halfSize.x + gap) * Math.cos(angle), (halfSize.y + gap) * Math.sin(angle)]);
    }
  }
}

// Places each tag at the nearest free position, with a leader line to its marker. Returns the occupied boxes.
function placeTags(map, markers) {
  const view = L.bounds([0, 0], map.getSize());
  const fixedBoxes = getElementBoxes(map, ".leaflet-control, .pin .badge, .pin .start, .pin .violation, .pin .selected_junction");
  const items = markers.map((marker) => {
    const [leader, tag] = marker.getElement().children;
    const halfSize = L.point(tag.offsetWidth / 2 + 1, tag.offsetHeight / 2 + 1);
    return { leader, tag, halfSize, at: map.latLngToContainerPoint(marker.getLatLng()), isAnchored: tag.matches(".anchored") };
  });
  const occupied = [];
  for (const { leader, tag, halfSize, at, isAnchored } of items) {
    let offset = L.point(0, 0);
    for (const centre of view.contains(at) ? generateTagCentres(at, halfSize, isAnchored) : []) {
      const box = createBox(centre, halfSize);
      if (view.contains(box) && ![...fixedBoxes, ...occupied].some((other) => box.overlaps(other))) {
        offset = centre.subtract(at);
        occupied.push(box);
        break;
      }
    }
    // The fraction of the leader line that lies under the tag.
    const coveredFraction = Math.min(halfSize.x / Math.abs(offset.x), halfSize.y / Math.abs(offset.y), 1);
    const length = (1 - coveredFraction) * Math.hypot(offset.x, offset.y);
    Object.assign(tag.style, { left: `${offset.x}px`, top: `${offset.y}px` });
    Object.assign(leader.style, { width: `${length}px`, rotate: `${Math.atan2(offset.y, offset.x)}rad` });
  }
  return occupied;
}

// Returns the highlight of a work item. For a closure, it includes the most lengthened trip, before and after.
function drawWorkItem({ at, paths, tripBefore = [], tripAfter = [] }) {
  const [color, alert] = ["--chosen", "--alert"].map((name) => getComputedStyle(document.body).getPropertyValue(name));
  const createLine = (lines, options) => L.polyline(lines, { interactive: false, smoothFactor: 0.3, ...options });
  return L.featureGroup([
    createLine(paths, { color, weight: 15, opacity: 0.6, pane: "lining", className: "chosen-work" }),
    createLine(tripAfter, { color, weight: 12, opacity: 0.7, pane: "lining", className: "trip" }),
    createLine(tripBefore, { color: alert, weight: 3, dashArray: "2 6", className: "trip-today" }),
    L.circleMarker(at, { radius: 16, color, weight: 3, fill: false, interactive: false }),
  ]);
}
