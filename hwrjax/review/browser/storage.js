// Each change goes at once into the browser's local storage, under the name of its sheet's ink.

import { SMALLEST_BAND, placeOf, shifted, tenths } from "./bands.js";
import { tell, warn } from "./elements.js";
import { forgetHistoryOf } from "./history.js";
import { current, showWork } from "./list.js";
import { editsOf, merge } from "./merging.js";
import { send, served } from "./served.js";
import { sheets } from "./work.js";

export const unsaved = new Set(); // The sheets that the browser refused, until they are exported.
const keyOf = (sheet) => `ink:${sheet.ink}`;
const seen = new Set(); // The edits that this tab has had, so that it can tell what is news.
const stampOf = (sheet, { band, edit }) => `${sheet.ink} ${band && placeOf(band)} ${edit.time}`;
const noteSeen = (sheet, version) => editsOf(version).forEach((line) => seen.add(stampOf(sheet, line)));

export function stored(name) {
  try {
    return localStorage.getItem(`hwrjax:${name}`);
  } catch {
    return null;
  }
}

export function store(name, value) {
  try {
    if (value === null) localStorage.removeItem(`hwrjax:${name}`);
    else localStorage.setItem(`hwrjax:${name}`, value);
    return true;
  } catch {
    return false;
  }
}

// Arrays, since all the pages on a disk may have to share five million characters.
function packed({ band, region, edit }) {
  const shape = band ? [region ?? 0, band.ascent, band.descent, ...band.baseline.flat()] : [];
  return edit ? [shape, edit.text, Number(edit.checked), edit.time, ...(edit.undone ? [1] : [])] : [shape];
}

function unpacked([[region, ascent, descent, ...xy], text, checked, time, undone]) {
  const baseline = xy.flatMap((x, at) => (at % 2 ? [] : [[x, xy[at + 1]]]));
  const edit = text === undefined ? null : { text, checked: Boolean(checked), time, undone: Boolean(undone) };
  return { band: xy.length ? { baseline, ascent, descent } : undefined, region, edit };
}

function versionOf({ lines, aside, arranged, cell }) {
  const plain = ({ band, region, edit }) => ({ band, region, edit });
  return { lines: lines.filter((line) => line.edit || !cell).map(plain), aside, arranged };
}

function sendToFolder(sheet) {
  send(
    () => versionOf(sheet),
    (whole) => {
      unsaved.delete(sheet);
      store(keyOf(sheet), null);
      follow(sheet, whole);
    },
  );
}

export function save(sheet) {
  const { lines, aside, arranged } = versionOf(sheet);
  noteSeen(sheet, sheet);
  if (served) sendToFolder(sheet);
  if (store(keyOf(sheet), JSON.stringify({ lines: lines.map(packed), aside: aside.map(packed), arranged }))) return void unsaved.delete(sheet);
  unsaved.add(sheet);
  if (!served) warn("This browser cannot keep your work. Export it with Ctrl+E before you leave.");
}

// Release 0.3 stored the lines alone.
function parsedVersion(text) {
  const fields = JSON.parse(text);
  if (!fields) return null;
  const [lines, aside] = [fields.lines ?? fields, fields.aside ?? []].map((some) => some.map(unpacked));
  return { lines, aside, arranged: fields.arranged ?? Math.max(0, ...editsOf({ lines }).map(({ edit }) => edit.time)) };
}

export function restoreWork() {
  const handedOn = new Map();
  for (const entry of JSON.parse(document.querySelector("script.first-keys").textContent)) {
    if (!handedOn.has(entry.name)) handedOn.set(entry.name, []);
    handedOn.get(entry.name).push(entry);
  }
  for (const sheet of sheets) {
    const version = parsedVersion(stored(keyOf(sheet)));
    if (version) merge(sheet, version);
    if (sheet.cell) takeOverCells(sheet);
    else takeOverFirstKeys(sheet, handedOn.get(sheet.name) ?? []);
    noteSeen(sheet, sheet);
    if (served && version) save(sheet);
  }
}

// Release 0.3 stored each cell by itself.
function takeOverCells(sheet) {
  const lines = sheet.items.map(({ band, earlierInk }) => ({ band, edit: parsedVersion(stored(`ink:${earlierInk}`))?.lines[0].edit }));
  if (editsOf({ lines }).length) merge(sheet, { lines });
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
  const typed = () => sheet.lines.filter((line) => line.edit).length;
  const before = typed();
  merge(sheet, { lines: [], aside: edits });
  if (typed() === before) return;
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

// Another tab has changed a sheet.
function follow(sheet, version) {
  const hasNews = version.arranged > sheet.arranged || editsOf(version).some((line) => !seen.has(stampOf(sheet, line)));
  if (!hasNews) return;
  const { band } = current ?? {};
  const place = sheet.lines.indexOf(current);
  noteSeen(sheet, version);
  merge(sheet, version);
  forgetHistoryOf(sheet);
  const same = band && sheet.lines.find((line) => placeOf(line.band) === placeOf(band));
  showWork(place < 0 ? current : (same ?? sheet.lines[place] ?? sheet.lines.at(-1)));
}

export function followOtherTab({ key, newValue }) {
  const sheet = sheets.find((one) => `hwrjax:${keyOf(one)}` === key);
  if (sheet && newValue) follow(sheet, parsedVersion(newValue));
}

// Another browser may have saved something since.
export const askFolder = () => served && sheets.forEach(sendToFolder);
