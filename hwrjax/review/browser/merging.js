// Two versions of a sheet become one, by the rule of review/edits.py. A version has `lines` in order,
// the withdrawals and stray edits that lie `aside`, and the time at which it was last `arranged`.

import { centreOf, extentOf, frameOf, heightOf, outlineOf, overlap, placeOf, shifted } from "./bands.js";

export const NOTHING_READ = { readings: [], words: [], note: "" };
const SAME_CELL = 0.5;

export const editsOf = ({ lines, aside = [] }) => [...lines, ...aside].filter((line) => line.edit);

// For each place its last withdrawal, and its last edit since. The newest comes first.
function standing(versions) {
  const kept = new Map();
  for (const { band, edit } of versions.toReversed().flatMap(editsOf).sort((a, b) => b.edit.time - a.edit.time)) {
    const key = (undone) => `${Boolean(undone)} ${band && placeOf(band)}`;
    if (kept.has(key(true))) continue;
    const newer = kept.get(key(edit.undone))?.edit;
    if (!newer || (band && newer.text === null && edit.text !== null)) kept.set(key(edit.undone), { band, edit });
  }
  return [...kept.values()];
}

// A page's lines from a list of bands, which another version of the line finder may have given.
function laidOut(sheet, layout, edits) {
  const found = new Map(sheet.items.map((item) => [placeOf(item.band), item]));
  const touched = new Set(edits.map(({ band }) => placeOf(band)));
  const spare = new Set(sheet.items.filter((item) => !item.spare));
  for (const { band } of layout) spare.delete(found.get(placeOf(band)));
  const covered = (band) => [...spare].filter((item) => overlap(band, item.band));
  const own = layout.map(({ band, item: known }) => {
    const item = found.get(placeOf(band)) ?? known;
    return item ? [item] : touched.has(placeOf(band)) ? covered(band) : null;
  });
  for (const item of own.flat()) spare.delete(item);
  return layout.flatMap(({ band, region }, at) => {
    const line = (item, band) => ({ sheet, item, band, region, edit: null });
    if (own[at]) return line(own[at][0] ?? NOTHING_READ, found.get(placeOf(band))?.band ?? band);
    return covered(band).map((item) => (spare.delete(item), line(item, item.band)));
  });
}

function placeBeside(lines, band) {
  if (!lines.length) return { at: 0, region: 0 };
  const steps = lines.map((line) => shifted(centreOf(band), centreOf(line.band), -1));
  const distances = steps.map((step) => Math.hypot(...step));
  const nearest = distances.indexOf(Math.min(...distances));
  const { direction, down } = frameOf(band);
  const [along, below] = [direction, down].map(([x, y]) => x * steps[nearest][0] + y * steps[nearest][1]);
  const follows = (Math.abs(below) < heightOf(band) / 2 ? along : below) > 0;
  return { at: nearest + follows, region: lines[nearest].region };
}

function mergeLines(sheet, other, edits) {
  const layout = other.lines.length && (other.arranged > sheet.arranged || !sheet.lines.length) ? other : sheet;
  const [lines, aside] = [laidOut(sheet, layout.lines, edits), []];
  for (const { band, edit } of edits) {
    const same = lines.find((line) => placeOf(line.band) === placeOf(band));
    const covered = lines.filter((line) => overlap(band, line.band));
    if (edit.undone || (!same && covered.some((line) => line.edit))) aside.push({ band, edit });
    else if (same) same.edit = edit;
    else {
      const [first] = covered;
      const { at, region } = first ? { at: lines.indexOf(first), region: first.region } : placeBeside(lines, band);
      for (const line of covered) lines.splice(lines.indexOf(line), 1);
      const item = sheet.items.find((one) => placeOf(one.band) === placeOf(band));
      lines.splice(at, 0, { sheet, item: item ?? first?.item ?? NOTHING_READ, band: item?.band ?? band, region, edit });
    }
  }
  Object.assign(sheet, { lines, aside, arranged: Math.max(sheet.arranged, other.arranged ?? 0) });
}

function sharedShare(first, second) {
  const area = ([left, top, right, bottom]) => Math.max(0, right - left) * Math.max(0, bottom - top);
  const shared = area(first.map((side, at) => (at < 2 ? Math.max : Math.min)(side, second[at])));
  return shared / (area(first) + area(second) - shared);
}

function mergeCells(sheet, edits) {
  const boxes = sheet.lines.map(({ band }) => extentOf(outlineOf(band)));
  const latest = new Map();
  sheet.aside = edits.filter(({ band, edit }) => {
    const own = extentOf(outlineOf(band));
    const overlaps = [...boxes.map((box) => sharedShare(box, own)), SAME_CELL];
    const cell = sheet.lines[overlaps.indexOf(Math.max(...overlaps))];
    if (!latest.has(cell)) latest.set(cell, edit);
    return edit.undone || !cell;
  });
  for (const cell of sheet.lines) cell.edit = latest.get(cell)?.undone ? null : (latest.get(cell) ?? null);
}

// Of two edits with one time, the sheet's own counts.
export function merge(sheet, other) {
  const edits = standing([other, sheet]);
  if (!sheet.size) sheet.lines[0].edit = edits[0]?.edit ?? null;
  else if (sheet.cell) mergeCells(sheet, edits);
  else mergeLines(sheet, other, edits);
}
