// Find and replace. While something is sought, the list holds only the lines that have it.

import { byId, counted, make, tell } from "./elements.js";
import { change } from "./history.js";
import { arrange, current, editorOf, order, select, showWork } from "./list.js";
import { UNIT, allLines, edited, isChecked, textOf } from "./work.js";

export let search = null;

const matchesIn = (text) => [...text.normalize().matchAll(search)];
export const hasMatch = (line) => textOf(line).normalize().search(search) >= 0;

function compileSearch() {
  const sought = byId("sought").value.normalize().replace(/[\\^$.*+?()[\]{}|/]/g, "\\$&");
  const letter = "[\\p{L}\\p{M}\\p{N}]";
  const pattern = byId("whole-words").checked ? `(?<!${letter})${sought}(?!${letter})` : sought;
  return sought ? new RegExp(pattern, byId("match-case").checked ? "gu" : "giu") : null;
}

export function withMatchesMarked(text) {
  const found = matchesIn(text).map(([match]) => make("mark", { className: "found" }, match));
  return text.normalize().split(search).flatMap((between, at) => [between, found[at] ?? ""]);
}

export function runSearch() {
  search = compileSearch();
  const found = search ? allLines().filter(hasMatch) : [];
  const count = found.reduce((sum, line) => sum + matchesIn(textOf(line)).length, 0);
  byId("matches").textContent = search ? `${count} in ${counted(found.length, UNIT)}` : "";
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
  select(order.at((order.indexOf(current) + step) % order.length), { focus: false });
}

// A line does not count as checked by this, since nobody has looked at the rest of it.
export function replaceIn(lines) {
  lines = search ? lines.filter((line) => line && hasMatch(line)) : [];
  if (!lines.length) return;
  const next = order.slice(order.indexOf(current) + 1).find(hasMatch);
  const replaced = (line) => textOf(line).normalize().replace(search, () => byId("replacement").value);
  change([...new Set(lines.map((line) => line.sheet))], () => {
    for (const line of lines) line.edit = edited(replaced(line).replace(/ +/g, " ").trim(), isChecked(line));
    tell(`Replaced in ${counted(lines.length, UNIT)}. Ctrl+Z undoes that.`);
  });
  runSearch();
  if (next && order.includes(next)) select(next, { focus: false });
}
