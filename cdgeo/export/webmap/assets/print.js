// Scales the map and the panel to fit on one printed page.

const PAGE_HEIGHT = (250 * 96) / 25.4; // pixels within the margins of Letter, which is shorter than A4
const ZOOM_STEP = 0.95;
const MIN_ZOOM = 0.4; // smaller text is illegible, so a longer list continues on a second page

// Scripts cannot measure the print media layout, so the `printing` class applies it on `beforeprint`.
function addPrintHandlers(map, layoutBounds) {
  const panel = document.querySelector("aside");
  let savedView;
  const setPrintMode = (isPrinting) => {
    document.body.classList.toggle("printing", isPrinting);
    panel.style.zoom = "";
    map.invalidateSize({ animate: false });
  };
  addEventListener("beforeprint", () => {
    const bounds = map.getBounds();
    savedView ??= [map.getCenter(), map.getZoom()];
    setPrintMode(true);
    for (let zoom = 0.85; zoom > MIN_ZOOM; zoom *= ZOOM_STEP) {
      panel.style.zoom = zoom;
      if (document.body.getBoundingClientRect().height <= PAGE_HEIGHT) break;
    }
    map.fitBounds(bounds.contains(layoutBounds) ? layoutBounds : bounds, { animate: false, padding: [16, 16] });
  });
  addEventListener("afterprint", () => {
    setPrintMode(false);
    if (savedView) map.setView(...savedView, { animate: false });
    savedView = undefined;
  });
}
