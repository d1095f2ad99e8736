// Mend the lines of a page. A line whose shape changes keeps the text that it showed, and a new one
// takes the current line's certainty, so that the person keeps their place in the list.

import { SMALLEST_BAND, frameOf, gapsTo, joinedBand, stretchOf } from "./bands.js";
import { byId, clamp, warn } from "./elements.js";
import { change } from "./history.js";
import { correct, current, editorOf, focusEditor, select, showWork } from "./list.js";
import { drawingOf } from "./pictures.js";
import { NOTHING_READ } from "./merging.js";
import { certainty, edited, isAsFound, isChecked, isOnPage, isRemoved, openingFor, textOf } from "./work.js";

const RIGHT_TO_LEFT = /^\P{L}*[\p{Script=Arabic}\p{Script=Hebrew}\p{Script=Syriac}\p{Script=Thaana}]/u;

const neighbour = (line, step) => line.sheet.lines[line.sheet.lines.indexOf(line) + step];
export const startsRegion = (line) => (neighbour(line, -1) ?? line).region !== line.region;
const retexted = (line, text) => edited(text || (isRemoved(line) ? "" : null), Boolean(text) && isChecked(line));
const touched = (line) => edited(line.edit?.text ?? null, isChecked(line));

// `act` changes the page's lines, and returns the one that is then current.
function mend(page, act) {
  showWork(change([page], () => act(page.lines)));
}

export function clicked(line, { shiftKey, ctrlKey, metaKey, detail }) {
  if (line === current || detail > 1) return focusEditor();
  const isOnSamePage = isOnPage(line) && line.sheet === current?.sheet;
  if (isOnSamePage && shiftKey) joinWith(line);
  else if (isOnSamePage && (ctrlKey || metaKey)) putNext(line);
  else select(line);
}

export function addLine(page, band) {
  mend(page, (lines) => {
    const { at, region } = openingFor(lines, band);
    const item = { ...NOTHING_READ, certainty: current ? certainty(current) : 0 };
    lines.splice(at, 0, { sheet: page, item, band, region, edit: edited(null, false) });
    return lines[at];
  });
}

export function resizeLine(band) {
  mend(current.sheet, () => Object.assign(current, { edit: retexted(current, textOf(current)), band }));
}

export function removeLine() {
  correct("");
  select(current);
}

export function joinNext() {
  const { lines } = current.sheet;
  const next = lines.slice(lines.indexOf(current) + 1).find((line) => !isRemoved(line));
  if (next) joinWith(next);
  else warn("This is the page's last line. Shift+click the line that it belongs with.");
}

function joinWith(other) {
  mend(current.sheet, (lines) => {
    const [first, second] = lines.filter((line) => line === current || line === other);
    const { isLevel, isAhead } = gapsTo(first.band, second.band);
    const isReversed = isLevel && isAhead === RIGHT_TO_LEFT.test(textOf(first));
    const parts = isReversed ? [second, first] : [first, second];
    const text = parts.map((line) => textOf(line).trim()).filter(Boolean).join(" ");
    const edit = edited(text || null, Boolean(text) && parts.every(isChecked));
    const item = { ...current.item, certainty: certainty(current), words: parts.flatMap((line) => line.item.words) };
    lines.splice(lines.indexOf(second), 1);
    return Object.assign(first, { band: joinedBand(first.band, second.band), edit, item });
  });
}

// How far along a line its text's cursor stands, as a share of its length.
function shareBefore(line, before, after) {
  const [left, right] = [before, after].map((text) => [...text.replaceAll(" ", "")]);
  const { boxes = [], size } = (isAsFound(line) && drawingOf(line)) || {};
  const read = boxes.map(([char]) => char).join("");
  const places = [
    [read.startsWith(left.join("")), left.length],
    [read.endsWith(right.join("")), boxes.length - right.length],
    [true, Math.round((boxes.length * left.length) / (left.length + right.length))],
  ];
  const [, at] = places.find(([fits]) => fits);
  if (!boxes[at - 1] || !boxes[at]) {
    const share = before.length / (before.length + after.length);
    return RIGHT_TO_LEFT.test(before) ? 1 - share : share;
  }
  const edges = [boxes[at - 1], boxes[at]].flatMap(([, x, , end]) => [x, end]).sort((a, b) => a - b);
  return (edges[1] + edges[2]) / 2 / size[0];
}

export function splitLine() {
  const { value, selectionStart } = editorOf();
  const texts = [value.slice(0, selectionStart), value.slice(selectionStart)];
  const { length } = frameOf(current.band);
  if (!texts.every((text) => text.trim()) || length < 2 * SMALLEST_BAND) {
    return warn("Put the text cursor where the line is to be split.");
  }
  const cut = clamp(length * shareBefore(current, ...texts), SMALLEST_BAND, length - SMALLEST_BAND);
  const bands = [stretchOf(current.band, 0, cut), stretchOf(current.band, cut, length)];
  if (RIGHT_TO_LEFT.test(value)) bands.reverse();
  mend(current.sheet, (lines) => {
    const parts = bands.map((band, at) => ({ ...current, band, typed: "", edit: retexted(current, texts[at].trim()) }));
    lines.splice(lines.indexOf(current), 1, ...parts);
    return parts[0];
  });
}

// The new order could not be seen in a list that is sorted by doubt.
function reorder(line, act) {
  byId("order").value = "reading";
  mend(line.sheet, (lines) => {
    act(lines);
    line.edit = touched(line);
    return line;
  });
}

export function shiftLine(step) {
  const passed = neighbour(current, step);
  if (!passed) return;
  reorder(current, (lines) => {
    const at = lines.indexOf(current);
    [lines[at], lines[at + step]] = [passed, current];
    current.region = passed.region;
  });
}

function putNext(line) {
  reorder(line, (lines) => {
    lines.splice(lines.indexOf(line), 1);
    lines.splice(lines.indexOf(current) + 1, 0, line);
    line.region = current.region;
  });
}

export function toggleRegion() {
  if (!neighbour(current, -1)) return;
  reorder(current, (lines) => {
    const starts = lines.map((line) => startsRegion(line) !== (line === current));
    let region = 0;
    lines.forEach((line, at) => (line.region = region += starts[at]));
  });
}
