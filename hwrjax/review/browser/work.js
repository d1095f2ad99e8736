// The work in hand. A sheet is a page, a filled form, or a word by itself, and has `lines` in order.
// A line has the `item` that was read there, and perhaps an `edit`: { text, checked, time }.
// The edit's text is empty if the line was removed, and null if it was only drawn or moved.

import { gapsTo } from "./bands.js";

export const SURE_WORD = 0.7;

export const sheets = Array.from(document.querySelectorAll("script.sheet"), (element) => {
  const sheet = { aside: [], arranged: 0, ...JSON.parse(element.textContent), pictures: element.nextElementSibling };
  sheet.items.forEach((item, number) => (item.number = number));
  sheet.lines = sheet.items.filter((item) => !item.spare).map((item) => ({ sheet, item, band: item.band, region: item.region, edit: item.edit }));
  return sheet;
});
export const pages = sheets.filter((sheet) => sheet.size);
export const UNIT = sheets.some((sheet) => sheet.cell) ? "cell" : "line";

export const allLines = () => sheets.flatMap((sheet) => sheet.lines);
export const textOf = (line) => line.edit?.text ?? line.item.readings[0]?.[0] ?? "";
export const isRetyped = (line) => (line.edit?.text ?? null) !== null;
export const isChecked = (line) => Boolean(line.edit?.checked);
export const isOnPage = (line) => Boolean(line?.band) && !line.sheet.cell;
export const isRemoved = (line) => isOnPage(line) && line.edit?.text === "";
export const isAsFound = (line) => line.band === line.item.band;
export const nameOf = (line) => line.sheet.name + (line.band ? `#${line.item.name ?? `l${line.sheet.lines.indexOf(line) + 1}`}` : "");
// The cells of an empty row are only on the scan, until somebody turns to one.
export const isListed = (line) => !line.item.unlisted || Boolean(line.edit);
export const edited = (text, checked) => ({ text, checked, time: 0 });
// A whole line's confidence falls with its length, so its weakest word ranks it.
export const certainty = ({ item }) => (item.certainty ??= item.words.length && Math.min(...item.words.map((word) => word[1])));

export function kindOf(line) {
  if (isRemoved(line)) return "removed";
  if (isChecked(line)) return "checked";
  if ("truth" in line.item) return "wrong";
  return line.item.note || certainty(line) < SURE_WORD ? "doubtful" : "sure";
}

export const isUnsettled = (line) => Boolean(line.item.note) && !isChecked(line) && !line.sheet.failed;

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
