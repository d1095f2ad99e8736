// Which part of the scan is seen. A point of the page is turned, scaled and then shifted.

import { extentOf, outlineOf, shifted } from "./bands.js";
import { byId, clamp } from "./elements.js";
import { current } from "./list.js";
import { showSheet, shownSheet } from "./scan.js";

const LARGEST_SCALE = 8;
export const ZOOM_STEP = 1.4;
// `fit` is "width" or "page" until the person zooms, and then null.
export const view = { scale: 1, shift: [0, 0], fit: "width", pixelRatio: devicePixelRatio };

const viewMatrix = () => new DOMMatrix().translate(...view.shift).scale(view.scale).rotate(90 * shownSheet.turns);

function mapped(matrix, [x, y]) {
  const point = matrix.transformPoint({ x, y });
  return [point.x, point.y];
}

function paneSize() {
  const { width, height } = byId("canvas").getBoundingClientRect();
  return [Math.max(width, 1), Math.max(height, 1)];
}

export function inPane({ clientX, clientY }) {
  const { left, top } = byId("canvas").getBoundingClientRect();
  return [clientX - left, clientY - top];
}

export const onPage = (point) => mapped(viewMatrix().inverse(), point);
const seenExtent = (points) => extentOf(points.map((point) => mapped(viewMatrix(), point)));

function fittingScale(fit) {
  const [width, height] = shownSheet.turns % 2 ? [...shownSheet.size].reverse() : shownSheet.size;
  const [across, down] = paneSize();
  return Math.min(across / width, fit === "page" ? down / height : Infinity, LARGEST_SCALE);
}

// The quarter turns after which most of a page's writing runs from left to right.
export function uprightTurns(page) {
  const runs = page.items.map(({ band }) => shifted(band.baseline.at(-1), band.baseline[0], -1));
  const [x, y] = runs.reduce((sum, run) => shifted(sum, run, 1), [0, 0]);
  return (4 - Math.round(Math.atan2(y, x) / (Math.PI / 2))) % 4;
}

export function showView() {
  if (view.fit) view.scale = fittingScale(view.fit);
  const extent = seenExtent([[0, 0], shownSheet.size]);
  paneSize().forEach((side, axis) => {
    const spare = side - (extent[axis + 2] - extent[axis]);
    view.shift[axis] += (spare >= 0 ? spare / 2 : clamp(extent[axis], spare, 0)) - extent[axis];
  });
  const { a, b, c, d, e, f } = viewMatrix();
  byId("paper").setAttribute("transform", `matrix(${[a, b, c, d, e, f]})`);
  byId("paper").style.setProperty("--scale", view.scale);
  byId("own-pixels").textContent = `${Math.round(100 * view.scale)}%`;
}

export function pan(step) {
  view.shift = shifted(view.shift, step, 1);
  showView();
}

export function zoomAt(point, scale) {
  scale = clamp(scale, Math.min(1, fittingScale("page")), LARGEST_SCALE);
  view.shift = shifted(point, shifted(view.shift, point, -1), scale / view.scale);
  Object.assign(view, { scale, fit: null });
  showView();
}

export function zoomTo(scale) {
  zoomAt(paneSize().map((side) => side / 2), scale);
  keepInView(current);
}

export function fitView() {
  view.fit = view.fit === "width" ? "page" : "width";
  showView();
  keepInView(current);
}

export function turnView() {
  shownSheet.turns = (shownSheet.turns + 1) % 4;
  showSheet(shownSheet);
  keepInView(current);
}

// The scan moves only when it must. A line that is too long for the pane shows its start.
export function keepInView(line) {
  if (!line?.band) return;
  const extent = seenExtent(outlineOf(line.band));
  const step = paneSize().map((side, axis) => {
    const [start, end] = [extent[axis], extent[axis + 2]];
    if (start >= 0 && end <= side) return 0;
    return end - start < side ? (side - start - end) / 2 : 20 - start;
  });
  pan(step);
}

export function followPane() {
  if (!shownSheet?.size) return;
  // The browser's zoom narrows the pane. The scan is to grow with all else, and not to fit anew.
  if (devicePixelRatio > view.pixelRatio) view.fit = null;
  const smallest = devicePixelRatio < view.pixelRatio && !view.fit ? fittingScale("width") : 0;
  if (view.scale <= smallest * 1.01) view.fit = "width";
  view.pixelRatio = devicePixelRatio;
  showView();
  keepInView(current);
}
