// Each change goes at once into the browser's local storage, under the name of its sheet's ink.

import { SMALLEST_BAND, shifted, tenths } from "./bands.js";
import { tell, warn } from "./elements.js";
import { forgetHistoryOf } from "./history.js";
import { current, showWork } from "./list.js";
import { editsOf, merge, sheets, takeIn } from "./work.js";

export const unsaved = new Set(); // The sheets that the browser refused, until they are exported.
const keyOf = (sheet) => `ink:${sheet.ink}`;

export function stored(name) {
  try {
    return localStorage.getItem(`hwrjax:${name}`);
  } catch {
    return null;
  }
}

export function store(name, value) {
  try {
    localStorage.setItem(`hwrjax:${name}`, value);
    return true;
  } catch {
    return false;
  }
}

// Arrays, since all the pages on a disk may have to share five million characters.
function packed({ band, region, edit }) {
  const shape = band ? [region, band.ascent, band.descent, ...band.baseline.flat()] : [];
  return edit ? [shape, edit.text, Number(edit.checked), edit.time] : [shape];
}

function unpacked([[region, ascent, descent, ...xy], text, checked, time]) {
  const baseline = xy.flatMap((x, at) => (at % 2 ? [] : [[x, xy[at + 1]]]));
  const edit = text === undefined ? null : { text, checked: Boolean(checked), time };
  return { band: xy.length ? { baseline, ascent, descent } : undefined, region, edit };
}

export function save(sheet) {
  if (store(keyOf(sheet), JSON.stringify(sheet.lines.map(packed)))) return void unsaved.delete(sheet);
  unsaved.add(sheet);
  warn("This browser cannot keep your work. Export it with Ctrl+E before you leave.");
}

const storedLines = (sheet) => JSON.parse(stored(keyOf(sheet)))?.map(unpacked);

export function restoreWork() {
  const handedOn = new Map();
  for (const entry of JSON.parse(document.querySelector("script.first-keys").textContent)) {
    if (!handedOn.has(entry.name)) handedOn.set(entry.name, []);
    handedOn.get(entry.name).push(entry);
  }
  for (const sheet of sheets) {
    const lines = storedLines(sheet);
    if (lines) takeIn(sheet, lines);
    takeOverFirstKeys(sheet, handedOn.get(sheet.name) ?? []);
  }
}

// The first review page kept a text for each line. review/report.py says under which keys.
function takeOverFirstKeys(sheet, handedOn) {
  const own = new Set(sheet.items.flatMap((item) => item.firstKeys));
  const places = [
    ...sheet.items.flatMap(({ firstKeys, band }) => firstKeys.map((key) => ({ key, band }))),
    ...handedOn.filter(({ key, size }) => !own.has(key) && String(size) === String(sheet.size)),
  ];
  const edits = places.flatMap(({ key, band, polygon }) => {
    const text = stored(key);
    if (text === null) return [];
    // Its time is unknown, so any edit that has one is the later.
    return { band: polygon ? bandOfPolygon(polygon) : band, edit: { text, checked: true, time: 1 } };
  });
  if (!edits.length) return;
  const before = editsOf(sheet.lines).length;
  takeIn(sheet, [], edits);
  if (editsOf(sheet.lines).length === before) return;
  save(sheet);
  tell("Corrections from an earlier version of this page were taken over.");
}

function bandOfPolygon(polygon) {
  const upper = polygon.slice(0, polygon.length / 2);
  const lower = polygon.slice(polygon.length / 2).reverse();
  const drops = upper.map((point, at) => shifted(lower[at], point, -1));
  const height = Math.max(SMALLEST_BAND, ...drops.map((drop) => Math.hypot(...drop)));
  const baseline = upper.map((point, at) => shifted(point, drops[at], 0.75).map(tenths));
  return { baseline, ascent: tenths(0.75 * height), descent: tenths(0.25 * height) };
}

// Another tab has changed a sheet. Its work would be overwritten if this one did not follow.
export function followOtherTab({ key }) {
  const sheet = sheets.find((one) => `hwrjax:${keyOf(one)}` === key);
  const lines = sheet && storedLines(sheet);
  if (!lines) return;
  const place = sheet.lines.indexOf(current);
  merge(sheet, lines, editsOf(lines));
  forgetHistoryOf(sheet);
  showWork(place < 0 ? current : (sheet.lines[place] ?? sheet.lines.at(-1)));
}
