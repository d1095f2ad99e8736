// The scan with its lines' outlines, and what the pointer does on it.

import { bandAround, frameOf, handlesOf, heightOf, outlineOf, resizedBand, shifted } from "./bands.js";
import { byId, clamp, draw, tell } from "./elements.js";
import { current, focusEditor, showWork } from "./list.js";
import { addLine, clicked, resizeLine, startsRegion } from "./mending.js";
import { markPage } from "./pages.js";
import { scanOf } from "./pictures.js";
import { ZOOM_STEP, inPane, onPage, pan, showView, uprightTurns, view, zoomAt } from "./view.js";
import { kindOf } from "./work.js";

const CLICK_REACH = 4; // Pixels that the pointer may stray in a click.
export const outlines = new Map();
export let shownSheet = null;
let photographed = null;

export const setShownSheet = (sheet) => (shownSheet = sheet);

const pointsOf = (band) => outlineOf(band).join(" ");

export function showSheet(sheet) {
  shownSheet = sheet;
  outlines.clear();
  markPage(sheet);
  byId("scan").hidden = !sheet?.size;
  if (!sheet?.size) return;
  sheet.turns ??= uprightTurns(sheet);
  if (photographed !== sheet) {
    const [width, height] = sheet.size;
    for (const pair of Object.entries({ width, height, href: scanOf(sheet) })) byId("photo").setAttribute(...pair);
    byId("caption").textContent = sheet.name;
    view.shift = [1e6, 1e6];
    photographed = sheet;
  }
  const numbers = sheet.lines.flatMap((line, at) => {
    outlines.set(line, draw("polygon", { points: pointsOf(line.band), class: kindOf(line) }));
    if (sheet.cell) return [];
    const transform = `translate(${outlineOf(line.band)[0]}) rotate(${-90 * sheet.turns})`;
    return draw("text", { transform, dy: "1em", "text-anchor": "end" }, `${at + 1}${startsRegion(line) ? "¶" : ""}`);
  });
  // A small outline goes on top, where it can be clicked though a large one covers it.
  const area = ({ band }) => frameOf(band).length * heightOf(band);
  const stacked = [...sheet.lines].sort((a, b) => area(b) - area(a)).map((line) => outlines.get(line));
  byId("shapes").replaceChildren(...stacked, ...numbers);
  showHandles();
  showView();
}

export function showHandles(band = current?.band) {
  const handles = Object.entries(band && !shownSheet.cell ? handlesOf(band) : {});
  byId("handles").replaceChildren(...handles.map(([name, [cx, cy]]) => draw("circle", { cx, cy, r: 8, "data-handle": name })));
}

export const isDrawing = () => byId("canvas").classList.contains("drawing");

export function setDrawing(isOn) {
  byId("draw").ariaPressed = byId("canvas").classList.toggle("drawing", isOn);
  if (isOn) tell("Drag a box around the line on the scan. Esc cancels.");
}

export function toggleOutlines() {
  byId("outlines").ariaPressed = !byId("canvas").classList.toggle("bare");
}

// A gesture has `move` and `end`, which take the pointer's place in the pane.
function panning(start) {
  let last = start;
  return { move: (point) => (pan(shifted(point, last, -1)), (last = point)), end: () => {} };
}

function withinPage(point) {
  return onPage(point).map((value, axis) => clamp(value, 0, shownSheet.size[axis]));
}

function resizing(handle) {
  const line = current;
  const bandAt = (point) => resizedBand(line.band, handle, withinPage(point));
  return {
    move(point) {
      outlines.get(line)?.setAttribute("points", pointsOf(bandAt(point)));
      showHandles(bandAt(point));
    },
    end: (point) => (line === current ? resizeLine(bandAt(point)) : showWork(current)),
  };
}

// The new line runs from left to right as the scan is seen.
function drawing(start) {
  const frame = frameOf({ baseline: [onPage([0, 0]), onPage([100, 0])] });
  const corner = withinPage(start);
  const bandAt = (point) => bandAround(frame, [corner, withinPage(point)]);
  return {
    move: (point) => byId("handles").replaceChildren(draw("polygon", { points: pointsOf(bandAt(point)), class: "current" })),
    end: (point) => (setDrawing(false), addLine(shownSheet, bandAt(point))),
  };
}

export function startGesture(down) {
  if (down.button) return;
  const canvas = byId("canvas");
  const start = inPane(down);
  const { handle } = down.target.dataset;
  const gesture = !shownSheet.cell && (isDrawing() || down.shiftKey) ? drawing(start) : handle ? resizing(handle) : panning(start);
  const line = [...outlines].find(([, outline]) => outline === down.target)?.[0];
  let isDragged = false;
  canvas.setPointerCapture(down.pointerId);
  canvas.onpointermove = (event) => {
    isDragged ||= Math.hypot(...shifted(inPane(event), start, -1)) > CLICK_REACH;
    if (isDragged) gesture.move(inPane(event));
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    canvas.onpointermove = canvas.onpointerup = canvas.onpointercancel = null;
    if (event.type === "pointercancel") showWork(current);
    else if (isDragged) gesture.end(inPane(event));
    else if (line && !isDrawing()) clicked(line, event);
    focusEditor();
  };
}

export function zoomByWheel(event) {
  event.preventDefault();
  const pixels = event.deltaMode ? 40 : 1;
  if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) return pan([-event.deltaX * pixels, 0]);
  // A pinch on a touchpad comes as small steps of the wheel with Ctrl.
  const notches = clamp((-event.deltaY * pixels) / (event.ctrlKey ? 30 : 120), -2, 2);
  zoomAt(inPane(event), view.scale * ZOOM_STEP ** notches);
}

export const zoomByDoubleClick = (event) => zoomAt(inPane(event), Math.max(1, 2 * view.scale));
