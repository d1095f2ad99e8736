// The work in hand. A sheet is a page, or a word or a cell by itself, and has `lines` in order.
// A line has the `item` that was read there, and perhaps an `edit`: { text, checked, time }.
// The edit's text is empty if the line was removed, and null if it was only drawn or moved.

import { gapsTo, overlap, placeOf } from "./bands.js";

export const SURE_WORD = 0.7;
export const NOTHING_READ = { readings: [], words: [], note: "" };

export const sheets = Array.from(document.querySelectorAll("script.sheet"), (element) => {
  const sheet = { ...JSON.parse(element.textContent), pictures: element.nextElementSibling };
  sheet.items.forEach((item, number) => (item.number = number));
  sheet.lines = sheet.items.map((item) => ({ sheet, item, band: item.band, region: item.region, edit: item.edit }));
  return sheet;
});
export const pages = sheets.filter((sheet) => sheet.size);
export const UNIT = sheets.some((sheet) => sheet.cell) ? "cell" : "line";

export const allLines = () => sheets.flatMap((sheet) => sheet.lines);
export const textOf = (line) => line.edit?.text ?? line.item.readings[0]?.[0] ?? "";
export const isRetyped = (line) => (line.edit?.text ?? null) !== null;
export const isChecked = (line) => Boolean(line.edit?.checked);
export const isRemoved = (line) => Boolean(line.band) && line.edit?.text === "";
export const isAsFound = (line) => line.band === line.item.band;
export const nameOf = (line) => line.sheet.name + (line.band ? `#l${line.sheet.lines.indexOf(line) + 1}` : "");
export const edited = (text, checked) => ({ text, checked, time: Date.now() });
// A whole line's confidence falls with its length, so its weakest word ranks it.
export const certainty = ({ item }) => (item.certainty ??= item.words.length && Math.min(...item.words.map((word) => word[1])));

export function kindOf(line) {
  if (isRemoved(line)) return "removed";
  if (isChecked(line)) return "checked";
  if ("truth" in line.item) return "wrong";
  return line.item.note || certainty(line) < SURE_WORD ? "doubtful" : "sure";
}

// Where a new band belongs among a page's lines: beside the nearest, but not amid a row.
export function openingFor(lines, band) {
  const gaps = lines.map((line) => gapsTo(band, line.band));
  const distances = gaps.map(({ along, down, isLevel }) => Math.hypot(along, isLevel ? 0 : 3 * down));
  let at = distances.indexOf(Math.min(...distances));
  if (at < 0) return { at: 0, region: 0 };
  const { isLevel, isAhead, down } = gaps[at];
  const step = (isLevel ? isAhead : down > 0) ? -1 : 1;
  const { region } = lines[at];
  const inRow = (next) => next?.region === region && gapsTo(lines[at].band, next.band).isLevel;
  while (!isLevel && inRow(lines[at + step])) at += step;
  return { at: at + Math.max(step, 0), region };
}

// A page's lines from a list of bands, which another version of the line finder may have given.
function laidOut(sheet, layout, edits) {
  const found = new Map(sheet.items.map((item) => [placeOf(item.band), item]));
  const touched = new Set(edits.map(({ band }) => placeOf(band)));
  const spare = new Set(sheet.items);
  for (const { band } of layout) spare.delete(found.get(placeOf(band)));
  const covered = (band) => [...spare].filter((item) => overlap(band, item.band));
  const own = layout.map(({ band }) => {
    const item = found.get(placeOf(band));
    return item ? [item] : touched.has(placeOf(band)) ? covered(band) : null;
  });
  for (const item of own.flat()) spare.delete(item);
  return layout.flatMap(({ band, region }, at) => {
    const line = (item, band) => ({ sheet, item, band, region, edit: null });
    if (own[at]) return line(own[at][0] ?? NOTHING_READ, found.get(placeOf(band))?.band ?? band);
    return covered(band).map((item) => (spare.delete(item), line(item, item.band)));
  });
}

// As `with_edits` of review/transcript.py. Of two edits of one line the later counts, or else the first.
export function merge(sheet, layout, edits) {
  edits = [...edits].sort((a, b) => b.edit.time - a.edit.time);
  if (!sheet.size) return void (sheet.lines[0].edit = edits[0]?.edit ?? null);
  const lines = laidOut(sheet, layout, edits);
  const places = new Map(lines.map((line) => [placeOf(line.band), line]));
  for (const { band, edit } of edits) {
    const same = places.get(placeOf(band));
    if (same && lines.includes(same)) {
      if (!same.edit || (!isRetyped(same) && edit.text !== null)) same.edit = edit;
      continue;
    }
    const covered = lines.filter((line) => overlap(band, line.band));
    if (covered.some((line) => line.edit)) continue;
    const [first] = covered;
    const { at, region } = first ? { at: lines.indexOf(first), region: first.region } : openingFor(lines, band);
    for (const line of covered) lines.splice(lines.indexOf(line), 1);
    const item = sheet.items.find((one) => placeOf(one.band) === placeOf(band));
    lines.splice(at, 0, { sheet, item: item ?? first?.item ?? NOTHING_READ, band: item?.band ?? band, region, edit });
  }
  sheet.lines = lines;
}

export const editsOf = (lines) => lines.filter((line) => line.edit);
const lastEdited = (lines) => Math.max(0, ...editsOf(lines).map((line) => line.edit.time));

// Take in the same sheet's lines from elsewhere. The side that was edited last gives the order.
export function takeIn(sheet, lines, edits = editsOf(lines)) {
  const layout = lines.length && lastEdited(edits) > lastEdited(sheet.lines) ? lines : sheet.lines;
  merge(sheet, layout, [...editsOf(sheet.lines), ...edits]);
}
