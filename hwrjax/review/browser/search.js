// Find and replace. While something is sought, the list holds only the lines that have it.

import { byId, counted, make, tell } from "./elements.js";
import { change } from "./history.js";
import { arrange, current, editorOf, order, select, showWork } from "./list.js";
import { UNIT, allLines, edited, isChecked, isListed, textOf } from "./work.js";

export let search = null;
const replacedLines = new Set(); // They stay in the list, so that the person sees what became of them.
let chosen = { line: null, at: 0 }; // The match that Replace takes.

const matchesIn = (text) => [...text.normalize().matchAll(search)];
const hasMatch = (line) => textOf(line).normalize().search(search) >= 0;
const hasName = (line) => isListed(line) && (line.item.name ?? "").search(search) >= 0;
export const isFound = (line) => hasMatch(line) || hasName(line) || replacedLines.has(line);
const chosenIn = (line) => (line === chosen.line ? Math.min(chosen.at, matchesIn(textOf(line)).length - 1) : 0);

function compileSearch() {
  const sought = byId("sought").value.normalize().replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&");
  const letter = "[\\p{L}\\p{M}\\p{N}]";
  const pattern = byId("whole-words").checked ? `(?<!${letter})${sought}(?!${letter})` : sought;
  return sought ? new RegExp(pattern, byId("match-case").checked ? "gu" : "giu") : null;
}

export function withMatchesMarked(line) {
  const kind = (at) => (line === current && at === chosenIn(line) ? "found chosen" : "found");
  const found = matchesIn(textOf(line)).map(([match], at) => make("mark", { className: kind(at) }, match));
  return textOf(line).normalize().split(search).flatMap((between, at) => [between, found[at] ?? ""]);
}

export function showMatches() {
  const found = search ? allLines().filter((line) => hasMatch(line) || hasName(line)) : [];
  const count = found.reduce((sum, line) => sum + (matchesIn(textOf(line)).length || 1), 0);
  byId("matches").textContent = search ? `${count} in ${counted(found.length, UNIT)}` : "";
}

export function runSearch() {
  search = compileSearch();
  replacedLines.clear();
  arrange();
  showWork(order.includes(current) ? current : (order[0] ?? current), { focus: false });
}

export function openSearch() {
  const { value, selectionStart, selectionEnd } = editorOf() ?? {};
  if (selectionStart !== selectionEnd) byId("sought").value = value.slice(selectionStart, selectionEnd);
  byId("search").hidden = false;
  runSearch();
  byId("sought").focus();
  byId("sought").select();
}

export function closeSearch(line = current) {
  search = null;
  byId("search").hidden = true;
  showWork(line);
}

export function findNext(step) {
  if (!search || !current) return;
  const at = chosenIn(current) + step;
  const isWithin = at >= 0 && at < matchesIn(textOf(current)).length;
  const line = isWithin ? current : order.at((order.indexOf(current) + step) % order.length);
  chosen = { line, at: isWithin ? at : step > 0 ? 0 : Infinity };
  select(line, { focus: false });
}

// A line does not count as checked by this, since nobody has looked at the rest of it.
export function replaceIn(lines, isOne = false) {
  lines = search ? lines.filter((line) => line && hasMatch(line) && !line.item.tick) : [];
  if (!lines.length) return;
  const [only, replacement] = [isOne && matchesIn(textOf(current))[chosenIn(current)].index, byId("replacement").value];
  const replaced = (line) => textOf(line).normalize().replace(search, (match, index) => (!isOne || index === only ? replacement : match));
  change([...new Set(lines.map((line) => line.sheet))], () => {
    for (const line of lines) line.edit = edited(replaced(line).replace(/ +/g, " ").trim(), isChecked(line));
    tell(`Replaced in ${counted(lines.length, UNIT)}. Undo takes that back.`);
  });
  for (const line of lines) replacedLines.add(line);
  const at = matchesIn(textOf(current)).findIndex(({ index }) => index >= only + replacement.length);
  const next = isOne && at < 0 ? order.slice(order.indexOf(current) + 1).find(hasMatch) : null;
  chosen = { line: current, at: Math.max(at, 0) };
  showWork(next ?? current, { focus: false });
}
