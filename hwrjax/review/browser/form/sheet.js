// The image with its boxes, and what the pointer does on it.

import { byId, clamp, draw } from "../elements.js";
import { listParts, select } from "./panel.js";
import { SMALLEST_BOX, addPart, allParts, change, current, done, isTable, movedBox, picture, setBox, setCurrent, splitColumn, undone } from "./parts.js";

const CLICK_REACH = 4; // Pixels that the pointer may stray in a click.
const DOUBLE_CLICK = 500; // Milliseconds.
export const TOOLS = ["field", "tick", "table"];
const CORNERS = [[0, 1], [2, 1], [2, 3], [0, 3]];
const targets = new WeakMap();
let tool = "field";
let zoom = 1;
let lastClick = null;
let shown = null;

export function zoomBy(factor) {
  zoom = clamp(zoom * factor, 0.3, 8);
  showSheet();
}

const rectangle = ([x, y, right, bottom]) => draw("rect", { x, y, width: Math.max(right - x, 0), height: Math.max(bottom - y, 0) });
const upright = (x, [, y1, , y2]) => draw("line", { x1: x, x2: x, y1, y2 });
const label = (x, y, text) => draw("text", { x, y, dx: ".2em", dy: "1.1em" }, text ?? "");
const standingFor = (target, element) => (targets.set(element, target), element);
const areaOf = ([left, top, right, bottom]) => Math.max(right - left, 0) * Math.max(bottom - top, 0);
const sharedArea = (a, b) => areaOf(a.map((side, at) => (at < 2 ? Math.max : Math.min)(side, b[at])));
export const openProposals = () => picture.proposals.filter(({ box }) => allParts().every((part) => sharedArea(part.box, box) < 0.4 * areaOf(box)));

function shapeOf(part) {
  const [left, top, right, bottom] = part.box;
  const group = draw("g", { class: `${isTable(part) ? "table" : ""} ${part === current ? "current" : ""}` }, rectangle(part.box));
  if (!isTable(part)) group.append(label(part.tick ? right : left, top, part.name));
  for (const { x, name } of isTable(part) ? part.column : []) group.append(rectangle([x[0], top, x[1], bottom]), label(x[0], top, name));
  for (let row = 1; row < Math.min(part.rows ?? 0, 500); row += 1) {
    const y = top + ((bottom - top) * row) / part.rows;
    group.append(draw("line", { x1: left, x2: right, y1: y, y2: y }));
  }
  return standingFor({ part }, group);
}

function handlesOf(part) {
  const edges = new Set(isTable(part) ? part.column.flatMap(({ x }) => x) : []);
  const corners = CORNERS.map((corner) => standingFor({ corner }, draw("circle", { cx: part.box[corner[0]], cy: part.box[corner[1]], r: 8 })));
  return [...[...edges].map((edge) => standingFor({ edge }, upright(edge, part.box))), ...corners];
}

function showPicture() {
  shown = picture;
  byId("canvas").setAttribute("viewBox", `0 0 ${picture.size.join(" ")}`);
  for (const pair of Object.entries({ width: picture.size[0], height: picture.size[1], href: picture.scan })) byId("photo").setAttribute(...pair);
}

export function showSheet() {
  if (shown !== picture) showPicture();
  const scale = (zoom * (byId("desk").offsetWidth - 20)) / picture.size[0];
  Object.assign(byId("canvas").style, { width: `${scale * picture.size[0]}px`, height: `${scale * picture.size[1]}px` });
  byId("paper").style.setProperty("--scale", scale);
  const open = openProposals();
  const dashed = (proposal) => draw("g", {}, rectangle(proposal.box), ...(proposal.edges ?? []).map((x) => upright(x, proposal.box)));
  // A small box goes on top, where it can be clicked though a large one covers it.
  const stacked = (parts) => [...parts].sort((a, b) => areaOf(b.box) - areaOf(a.box));
  byId("proposals").replaceChildren(...stacked(open).map((proposal) => standingFor({ proposal }, dashed(proposal))));
  byId("shapes").replaceChildren(...stacked(allParts()).map(shapeOf));
  byId("handles").replaceChildren(...(current ? handlesOf(current) : []));
  Object.assign(byId("take-all"), { textContent: `Take all ${open.length} that were found`, hidden: !open.length });
  byId("undo").disabled = !done.length;
  byId("redo").disabled = !undone.length;
  listParts();
}

export function useTool(name) {
  tool = name;
  for (const one of TOOLS) byId(`tool-${one}`).ariaPressed = one === name;
}

function onImage({ clientX, clientY }) {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform(byId("paper").getScreenCTM().inverse());
  return [x, y].map((value, axis) => clamp(Math.round(value), 0, picture.size[axis]));
}

const boxBetween = (a, b) => [Math.min(a[0], b[0]), Math.min(a[1], b[1]), Math.max(a[0], b[0]), Math.max(a[1], b[1])];
const hasRoom = (box) => Math.min(box[2] - box[0], box[3] - box[1]) >= SMALLEST_BOX;

export function take(proposals) {
  change(() => setCurrent(proposals.map(addPart)[0]));
  select(current, { naming: true });
}

// A gesture has `move`, and perhaps `end`, which take the pointer's place on the image.
function drawing(start) {
  return {
    move: (point) => byId("handles").replaceChildren(rectangle(boxBetween(start, point))),
    end(point) {
      const box = boxBetween(start, point);
      if (hasRoom(box)) take([{ box, tick: tool === "tick", edges: tool === "table" && [box[0], box[2]] }]);
    },
  };
}

function reshaping(boxAt) {
  const [part, run] = [current, {}];
  return { move: (point) => hasRoom(boxAt(point)) && change(() => setBox(part, boxAt(point)), run) };
}

// Columns that meet at an edge keep doing so.
function movingEdge(edge) {
  const ends = current.column.flatMap(({ x }) => (x.includes(edge) ? [[x, x.indexOf(edge)]] : []));
  const [others, run] = [[...current.column.flatMap(({ x }) => x)], {}];
  const least = Math.max(current.box[0], ...others.filter((x) => x < edge).map((x) => x + SMALLEST_BOX));
  const most = Math.min(current.box[2], ...others.filter((x) => x > edge).map((x) => x - SMALLEST_BOX));
  return { move: ([to]) => change(() => ends.forEach(([x, end]) => (x[end] = clamp(to, least, most))), run) };
}

function gestureFor({ part, corner, edge }, start) {
  const box = current && [...current.box];
  if (corner) return reshaping((point) => boxBetween(point, corner.map((side) => box[(side + 2) % 4])));
  if (edge !== undefined) return movingEdge(edge);
  if (part && !(tool === "tick" && isTable(part))) return reshaping((point) => movedBox(box, [point[0] - start[0], point[1] - start[1]]));
  return drawing(start);
}

// The browser sees no double click, since the first click draws the shapes anew.
function clicked({ proposal, part }, event) {
  const isNear = lastClick && Math.hypot(event.clientX - lastClick.clientX, event.clientY - lastClick.clientY) <= CLICK_REACH;
  const isSecond = isNear && event.timeStamp - lastClick.timeStamp < DOUBLE_CLICK;
  lastClick = proposal ? null : event;
  if (proposal) take([proposal]);
  else if (isSecond && isTable(part)) splitColumn(part, onImage(event)[0]);
}

export function startGesture(down) {
  if (down.button) return;
  const canvas = byId("canvas");
  const target = targets.get(down.target) ?? targets.get(down.target.parentNode) ?? {};
  if (target.part) select(target.part);
  const gesture = gestureFor(target, onImage(down));
  let isDragged = false;
  canvas.setPointerCapture(down.pointerId);
  canvas.onpointermove = (event) => {
    isDragged ||= Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY) > CLICK_REACH;
    if (isDragged) gesture.move(onImage(event));
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    canvas.onpointermove = canvas.onpointerup = canvas.onpointercancel = null;
    select(isDragged || Object.keys(target).length ? current : null);
    if (event.type === "pointercancel") return;
    if (isDragged) gesture.end?.(onImage(event));
    else clicked(target, event);
  };
}
