// The list of pages, and how far the work has come.

import { byId, make } from "./elements.js";
import { done, undone } from "./history.js";
import { focusEditor, order, select, showWork } from "./list.js";
import { setShownSheet, shownSheet } from "./scan.js";
import { goToPage, served } from "./served.js";
import { isChecked, isListed, isUnsettled, pages, sheets } from "./work.js";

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

export const turnPage = (step) => (served ? goToPage(step) : openPage(pages[pages.indexOf(shownSheet) + step]));

export function showProgress(changed) {
  for (const sheet of changed) {
    [sheet.checked, sheet.listed, sheet.unsettled] = [isChecked, isListed, isUnsettled].map((is) => sheet.lines.filter(is).length);
    const button = pageButtons.get(sheet);
    if (!button) continue;
    const progress = `${sheet.checked} of ${sheet.listed}`;
    if (button.lastChild.textContent !== progress) button.lastChild.textContent = progress;
    button.className = sheet.checked === sheet.listed ? "done" : "";
  }
  const total = (count) => sheets.reduce((sum, sheet) => sum + count(sheet), 0);
  const [checked, lines] = [total((sheet) => sheet.checked), total((sheet) => sheet.listed)];
  byId("progress").textContent = `${checked} of ${lines} checked`;
  const unsettled = total((sheet) => sheet.unsettled);
  const strays = sheets.flatMap((sheet) => sheet.aside.map(({ edit }) => edit.text)).filter(Boolean);
  const left = [unsettled && `${unsettled} rejected to go`, strays.length && `${strays.length} corrections fit nothing`];
  Object.assign(byId("left"), { textContent: left.filter(Boolean).join(" · "), title: strays.join("\n") });
  byId("undo").disabled = !done.length;
  byId("redo").disabled = !undone.length;
}
