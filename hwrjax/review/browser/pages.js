// The list of pages, and how far the work has come.

import { byId, make } from "./elements.js";
import { done, undone } from "./history.js";
import { focusEditor, order, select, showWork } from "./list.js";
import { setShownSheet, shownSheet } from "./scan.js";
import { isChecked, pages, sheets } from "./work.js";

const pageButtons = new Map();

export function listPages() {
  const folders = pages.map((page) => page.name.replace(/[^/\\]*$/, ""));
  const shared = new Set(folders).size === 1 ? folders[0].length : 0;
  for (const page of pages) {
    const properties = { title: page.name, tabIndex: -1, onclick: () => openPage(page) };
    pageButtons.set(page, make("button", properties, page.name.slice(shared), make("small", {})));
  }
  byId("pages").append(...pageButtons.values());
  byId("pages").hidden = pages.length < 2;
}

export function markPage(shown) {
  byId("pages").querySelector("[aria-current]")?.removeAttribute("aria-current");
  pageButtons.get(shown)?.setAttribute("aria-current", "true");
  pageButtons.get(shown)?.scrollIntoView({ block: "nearest" });
}

// The page comes up with its first line that is still to be checked.
function openPage(page) {
  if (!page) return;
  const own = [...order.filter((line) => line.sheet === page), ...page.lines];
  if (own.length) return select(own.find((line) => !isChecked(line)) ?? own[0]);
  setShownSheet(page);
  showWork(null);
  focusEditor();
}

export const turnPage = (step) => openPage(pages[pages.indexOf(shownSheet) + step]);

export function showProgress(changed) {
  for (const sheet of changed) {
    sheet.checked = sheet.lines.filter(isChecked).length;
    const button = pageButtons.get(sheet);
    if (!button) continue;
    const progress = `${sheet.checked} of ${sheet.lines.length}`;
    if (button.lastChild.textContent !== progress) button.lastChild.textContent = progress;
    button.className = sheet.checked === sheet.lines.length ? "done" : "";
  }
  const total = (count) => sheets.reduce((sum, sheet) => sum + count(sheet), 0);
  const [checked, lines] = [total((sheet) => sheet.checked), total((sheet) => sheet.lines.length)];
  byId("progress").textContent = `${checked} of ${lines} checked`;
  byId("undo").disabled = !done.length;
  byId("redo").disabled = !undone.length;
}
