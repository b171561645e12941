// Label placement, which runs whenever the view changes. All sizes are in pixels.

const LABEL_DIRECTIONS = [[1, 0], [-1, 0], [0, -1], [0, 1], [1, -1], [-1, -1], [1, 1], [-1, 1]];
const MAX_COVERED_SAMPLES = 2; // sample points of the selected route that a note may cover; the panel repeats the note
const MIN_AREA_PER_LABEL = 12000; // with less map area per marker, labels would obscure the roads

// Returns sample points about 6 pixels apart along the parts of `lines` that are in view.
function sampleLines(map, lines) {
  const view = L.bounds([0, 0], map.getSize());
  const samples = [];
  for (const line of lines) {
    const points = L.LineUtil.simplify(line.map((at) => map.latLngToContainerPoint(at)), 2);
    points.slice(1).forEach((end, index) => {
      const [a, b] = L.LineUtil.clipSegment(points[index], end, view, false, true) || [];
      const stepCount = a ? Math.ceil(a.distanceTo(b) / 6) : 0;
      for (let step = 0; step < stepCount; step++) samples.push(a.add(b.subtract(a).multiplyBy(step / stepCount)));
    });
  }
  return samples;
}

// Returns the bounding boxes, relative to the map container, of the rendered elements that match `selector`.
function getElementBoxes(map, selector) {
  const origin = map.getContainer().getBoundingClientRect();
  return [...map.getContainer().querySelectorAll(selector)]
    .map((node) => node.getBoundingClientRect())
    .filter((box) => box.width)
    .map((box) => L.bounds([box.left - origin.x, box.top - origin.y], [box.right - origin.x, box.bottom - origin.y]));
}

function createBox(centre, halfSize) {
  return L.bounds(centre.subtract(halfSize), centre.add(halfSize));
}

// Returns the candidate boxes around `at` that are in view, by ascending count of covered `samples`.
function listLabelBoxes(map, { at, radius, halfSize }, samples) {
  const view = L.bounds([0, 0], map.getSize());
  const boxes = LABEL_DIRECTIONS.map(([x, y]) => {
    const distance = (radius + 1) / Math.hypot(x, y);
    const box = createBox(at.add([x * (distance + halfSize.x), y * (distance + halfSize.y)]), halfSize);
    return Object.assign(box, { coveredCount: samples.filter((point) => box.contains(point)).length });
  });
  return boxes.filter((box) => view.contains(box)).sort((a, b) => a.coveredCount - b.coveredCount);
}

// Places each label in its best free box, or hides it. Earlier markers have priority, and the first `requiredCount`
// labels may overlap other markers. No label overlaps `tagBoxes`, the boxes of the work item tags.
function placeLabels(map, markers, roads, requiredCount, tagBoxes) {
  const view = L.bounds([0, 0], map.getSize());
  // Read all sizes before writing any position, so that the browser reflows the page once.
  const items = markers.map((marker) => {
    const [symbol, label] = marker.getElement().children;
    const at = map.latLngToContainerPoint(marker.getLatLng());
    return { label, at, radius: symbol.offsetWidth / 2 + 2, halfSize: L.point(label.offsetWidth / 2, label.offsetHeight / 2) };
  });
  const visible = items.filter(({ at }) => view.contains(at));
  const symbols = visible.map(({ at, radius }) => createBox(at, [0.7 * radius, 0.7 * radius]));
  const occupied = [...tagBoxes, ...getElementBoxes(map, ".leaflet-control")];
  const samples = sampleLines(map, roads);
  const hasSpace = visible.length * MIN_AREA_PER_LABEL < view.max.x * view.max.y;
  const isClearOf = (others) => (box) => !others.some((other) => box.overlaps(other));

  items.forEach((item, index) => {
    const isWithinCoverLimit = (box) => box.coveredCount <= MAX_COVERED_SAMPLES || !item.label.matches(".note");
    const boxes = hasSpace || index < requiredCount
      ? listLabelBoxes(map, item, samples).filter(isClearOf(occupied)).filter(isWithinCoverLimit)
      : [];
    const box = boxes.find(isClearOf(symbols)) ?? (index < requiredCount ? boxes[0] : undefined);
    item.label.style.visibility = box ? "visible" : "hidden";
    if (box) {
      Object.assign(item.label.style, { left: `${box.min.x - item.at.x}px`, top: `${box.min.y - item.at.y}px` });
      occupied.push(box);
    }
  });
}

// Hides each of `markers` that overlaps a label or an earlier marker at the current zoom level.
function hideOverlappingMarkers(map, markers) {
  const getBox = (node) => {
    const { left, top, right, bottom } = node.getBoundingClientRect();
    return L.bounds([left, top], [right, bottom]);
  };
  const labels = [...map.getContainer().querySelectorAll(".label, .badge, .selected_junction, .tag")];
  const occupied = markers.length ? labels.filter((node) => node.style.visibility !== "hidden").map(getBox) : [];
  const items = markers.map((marker) => marker.getElement().firstChild).map((node) => ({ node, box: getBox(node) }));
  for (const { node, box } of items) {
    const isFree = !occupied.some((other) => box.overlaps(other));
    node.style.visibility = isFree ? "visible" : "hidden";
    if (isFree) occupied.push(box);
  }
}
