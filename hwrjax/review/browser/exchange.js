// Work leaves the browser as files, and comes back from one. formats/exports.py reads them.

import { frameOf } from "./bands.js";
import { counted, decoded, download, tell, warn } from "./elements.js";
import { change } from "./history.js";
import { current, showWork } from "./list.js";
import { awaitedDrawingOf, drawingOf } from "./pictures.js";
import { unsaved } from "./storage.js";
import { merge } from "./merging.js";
import { UNIT, allLines, isAsFound, isListed, isOnPage, isUnsettled, nameOf, sheets, textOf } from "./work.js";

export function exportText() {
  const written = allLines().filter((line) => (isOnPage(line) ? textOf(line).trim() : isListed(line)));
  const parts = written.map((line, place) => {
    const before = written[place - 1] ?? line;
    if (!isOnPage(line)) return `${nameOf(line)}\t${textOf(line)}${isUnsettled(line) ? "\trejected" : ""}\n`;
    const gap = before.sheet !== line.sheet ? "\f" : before.region !== line.region ? "\n" : "";
    return `${gap}${textOf(line)}\n`;
  });
  download("corrected.txt", parts);
}

const exportedBand = ({ band, region }) => ({ ...band, region: region ?? 0 });

// A page's first row also has all its lines, which gives their order.
function rowsOf(sheet) {
  const page = sheet.size && !sheet.cell ? { size: sheet.size, lines: sheet.lines.map(exportedBand), arranged: sheet.arranged } : undefined;
  // What lies aside has no picture, so training must pass it over.
  const aside = sheet.aside.map((one) => ({ ...one, edit: { ...one.edit, checked: false } }));
  return [...sheet.lines.filter((line) => line.edit), ...aside].map((line, place) => {
    const { text, checked, time, undone } = line.edit;
    const row = { file_name: line.sheet ? nameOf(line) : sheet.name, text, checked, time, undone: undone || undefined, ink: sheet.ink };
    return [line.sheet && { ...line }, { ...row, cell: sheet.cell, line: line.band && exportedBand(line), page: place ? undefined : page }];
  });
}

export async function exportCorrections() {
  const rows = sheets.flatMap(rowsOf);
  const parts = [];
  for (const [line, row] of rows) {
    const { image } = line ? await awaitedDrawingOf(line) : {};
    parts.push(`${JSON.stringify({ ...row, image })}\n`);
  }
  if (!parts.length) return warn(`Only ${UNIT}s that you have checked or changed are exported. Check some first.`);
  download("corrected.jsonl", parts);
  unsaved.clear();
  tell(`Exported ${counted(rows.filter(([line]) => line).length, UNIT)}. Run hwrjax again with --corrections and that file.`);
}

// The objects at the top level, whether they stand one on a line, indented or in an array.
function parsedRows(text) {
  const rows = [];
  let [depth, start] = [0, 0];
  const damaged = () => new Error(`is damaged at line ${text.slice(0, start).split(/\r\n?|\n/).length}. Export it again`);
  for (const { 0: token, index } of text.matchAll(/"[^"\\]*(?:\\.[^"\\]*)*"|[{}]/g)) {
    if (token === "{" && !depth++) start = index;
    if (token !== "}" || --depth) continue;
    try {
      rows.push(checkedRow(JSON.parse(text.slice(start, index + 1))));
    } catch {
      throw damaged();
    }
  }
  if (depth) throw damaged();
  if (!rows.length) throw new Error("holds no corrections. Give the file that Ctrl+E saved");
  return rows;
}

function checkedRow(row) {
  const isSound = (band) => [band.ascent, band.descent, band.region, ...band.baseline.flat()].every(Number.isFinite);
  const bands = [...(row.page?.lines ?? []), ...(row.line ? [row.line] : [])];
  const hasText = typeof row.text === "string" || (row.text === null && row.checked === false);
  if (typeof row.file_name === "string" && hasText && bands.every((band) => isSound(band) && frameOf(band).length)) return row;
  throw new Error("damaged");
}

// Rows of the first review page have no ink, and are known by their pictures.
function linesByPicture() {
  const found = allLines().filter(isAsFound);
  return new Map(found.map((line) => [drawingOf(line)?.image, line]).filter(([image]) => image));
}

// As with --corrections, the later edit of a line counts. A row with no time was made just now.
function takeInRows(rows) {
  const byInk = new Map(sheets.map((sheet) => [sheet.ink, sheet]));
  const cells = new Map(allLines().map((line) => [line.item.earlierInk, line]));
  const byPicture = rows.every((row) => row.ink) ? new Map() : linesByPicture();
  const imported = ({ region, ...band }) => ({ band, region });
  const taken = new Map();
  let left = 0;
  for (const row of rows.toReversed()) {
    const line = (row.ink && cells.get(row.ink)) || byPicture.get(row.image);
    const sheet = byInk.get(row.ink) ?? line?.sheet;
    const band = row.line ? imported(row.line).band : line?.band;
    if (!sheet || Boolean(sheet.size) !== Boolean(band) || Boolean(row.line && sheet.cell) !== Boolean(row.cell)) {
      left += 1;
      continue;
    }
    if (!taken.has(sheet)) taken.set(sheet, { lines: [], aside: [], arranged: -1 });
    const version = taken.get(sheet);
    const time = Number(row.time) || Date.now();
    version.aside.push({ band, edit: { text: row.text, checked: row.checked !== false, time, undone: row.undone === true } });
    const arranged = row.page?.arranged ?? Math.max(...version.aside.map(({ edit }) => edit.time));
    if (row.page && arranged > version.arranged) Object.assign(version, { lines: row.page.lines.map(imported), arranged });
  }
  const advice = `${counted(left, "row")} fit nothing on this page. hwrjax --corrections may still place them.`;
  if (!taken.size) return warn(advice);
  const before = current && { sheet: current.sheet, at: current.sheet.lines.indexOf(current) };
  const takeIn = () => {
    for (const [sheet, version] of taken) merge(sheet, version);
    const loaded = `Loaded ${counted(rows.length - left, UNIT)}. Ctrl+Z undoes that.`;
    if (left) warn(`${loaded} ${advice}`);
    else tell(loaded);
  };
  change([...taken.keys()], takeIn, undefined, true);
  showWork(before?.sheet.lines[before.at] ?? allLines()[0]);
}

export async function loadCorrections(file) {
  if (!file) return;
  try {
    takeInRows(parsedRows(decoded(new Uint8Array(await file.arrayBuffer()))));
  } catch (error) {
    warn(`${file.name}: ${error.message}.`);
  }
}
