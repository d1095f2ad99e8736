// Keys and buttons, and the start.

import { byId, tell } from "./elements.js";
import { exportCorrections, exportText, loadCorrections } from "./exchange.js";
import { redo, undo } from "./history.js";
import { SHOWN, arrange, confirmLine, current, cycle, focusEditor, move, order, revertLine, showWork } from "./list.js";
import { joinNext, removeLine, shiftLine, splitLine, toggleRegion } from "./mending.js";
import { listPages, turnPage } from "./pages.js";
import { isDrawing, setDrawing, shownSheet, startGesture, toggleOutlines, zoomByDoubleClick, zoomByWheel } from "./scan.js";
import { closeSearch, findNext, openSearch, replaceIn, runSearch } from "./search.js";
import { isSaving, served, showCollection } from "./served.js";
import { askFolder, followOtherTab, restoreWork, store, stored, unsaved } from "./storage.js";
import { ZOOM_STEP, fitView, followPane, pan, turnView, view, zoomTo } from "./view.js";
import { UNIT, allLines, isChecked, isOnPage, pages } from "./work.js";

const PAN_STEP = 120;
const onLine = (action) => () => current && action();
const onPageLine = (action) => () => isOnPage(current) && action();
const panBy = (x, y) => () => pan([-x * PAN_STEP, -y * PAN_STEP]);
let wordScale = 1;

function enlargeWords(factor) {
  wordScale = Math.min(4, Math.max(0.5, factor ? wordScale * factor : 1));
  byId("lines").style.setProperty("--word-scale", wordScale);
}

function setOrder(name) {
  store("order", (byId("order").value = name));
  showWork(current);
}

const BUTTONS = {
  undo,
  redo,
  load: () => byId("file").click(),
  "export-text": exportText,
  "export-manifest": exportCorrections,
  "open-help": () => byId("help").showModal(),
  "open-search": openSearch,
  "close-search": () => closeSearch(),
  replace: () => replaceIn([current], true),
  "replace-all": () => replaceIn(allLines()),
  "zoom-in": () => zoomTo(view.scale * ZOOM_STEP),
  "zoom-out": () => zoomTo(view.scale / ZOOM_STEP),
  "own-pixels": () => zoomTo(1),
  fit: fitView,
  turn: turnView,
  outlines: toggleOutlines,
  draw: () => shownSheet.cell || setDrawing(!isDrawing()),
  join: onPageLine(joinNext),
  split: onPageLine(splitLine),
  remove: onPageLine(removeLine),
  "move-up": onPageLine(() => shiftLine(-1)),
  "move-down": onPageLine(() => shiftLine(1)),
  region: onPageLine(toggleRegion),
};
const ANYWHERE = {
  "Ctrl+s": exportText,
  "Ctrl+e": exportCorrections,
  "Ctrl+o": BUTTONS.load,
  "Ctrl+f": openSearch,
  "Ctrl+h": openSearch,
  F1: BUTTONS["open-help"],
  F2: () => setOrder(byId("order").value === "doubt" ? "reading" : "doubt"),
  "Alt+PageDown": () => turnPage(1),
  "Alt+PageUp": () => turnPage(-1),
};
// In the search's own boxes these keys are the browser's.
const UNDOING = { "Ctrl+z": undo, "Ctrl+y": redo, "Ctrl+Shift+z": redo };
const WITH_WORDS = {
  "Ctrl++": () => enlargeWords(ZOOM_STEP),
  "Ctrl+=": () => enlargeWords(ZOOM_STEP),
  "Ctrl+-": () => enlargeWords(1 / ZOOM_STEP),
  "Ctrl+0": () => enlargeWords(0),
};
const WHILE_EDITING = {
  Enter: onLine(confirmLine),
  ArrowDown: () => move(1),
  ArrowUp: () => move(-1),
  PageDown: () => move(SHOWN),
  PageUp: () => move(-SHOWN),
  "Shift+ArrowDown": onLine(() => cycle(1)),
  "Shift+ArrowUp": onLine(() => cycle(-1)),
  Escape: () => (isDrawing() ? (setDrawing(false), tell("")) : current && revertLine()),
};
const WITH_A_SCAN = {
  "Ctrl++": BUTTONS["zoom-in"],
  "Ctrl+=": BUTTONS["zoom-in"],
  "Ctrl+-": BUTTONS["zoom-out"],
  "Ctrl+0": fitView,
  "Ctrl+l": toggleOutlines,
  "Ctrl+d": BUTTONS.draw,
  "Ctrl+j": BUTTONS.join,
  "Ctrl+Enter": BUTTONS.split,
  "Ctrl+k": BUTTONS.remove,
  "Ctrl+ArrowUp": BUTTONS["move-up"],
  "Ctrl+ArrowDown": BUTTONS["move-down"],
  "Ctrl+b": BUTTONS.region,
  "Alt+ArrowUp": panBy(0, -1),
  "Alt+ArrowDown": panBy(0, 1),
  // On a Mac these two move the text cursor by a word, so there they need the focus on the scan.
  ...(navigator.platform.startsWith("Mac") ? {} : { "Alt+ArrowLeft": panBy(-1, 0), "Alt+ArrowRight": panBy(1, 0) }),
};
const ON_THE_SCAN = {
  ArrowUp: panBy(0, -1),
  ArrowDown: panBy(0, 1),
  ArrowLeft: panBy(-1, 0),
  ArrowRight: panBy(1, 0),
  "+": BUTTONS["zoom-in"],
  "-": BUTTONS["zoom-out"],
  Enter: focusEditor,
};
const WHILE_SEARCHING = {
  Enter: () => (document.activeElement.id === "replacement" ? BUTTONS.replace() : findNext(1)),
  "Shift+Enter": () => findNext(-1),
  ArrowDown: focusEditor,
  Escape: () => closeSearch(),
};

function keysOf({ key, code, ctrlKey, metaKey, altKey, shiftKey }) {
  // With a keyboard in another script, a letter goes by its place.
  if (/^\P{ASCII}$/u.test(key) && /^Key/.test(code)) key = code.slice(3);
  const isSign = /^[^a-z]$/i.test(key);
  const held = [(ctrlKey || metaKey) && "Ctrl", altKey && "Alt", shiftKey && !isSign && "Shift"];
  return [...held.filter(Boolean), key.length === 1 ? key.toLowerCase() : key].join("+");
}

function bindingsAt(target) {
  if (target.matches("#search input")) return { ...ANYWHERE, ...WHILE_SEARCHING };
  const withScan = shownSheet?.size ? WITH_A_SCAN : WITH_WORDS;
  const editing = target.matches("#lines textarea, #canvas, body") ? WHILE_EDITING : {};
  return { ...ANYWHERE, ...UNDOING, ...withScan, ...editing, ...(target.id === "canvas" ? ON_THE_SCAN : {}) };
}

document.onkeydown = (event) => {
  if (event.isComposing || !event.key || byId("help").open) return;
  const action = bindingsAt(event.target)[keysOf(event)];
  // Typing goes to the current line, wherever a click has left the focus.
  if (!action && event.key.length === 1 && !event.ctrlKey && !event.metaKey && !event.target.matches("input, textarea, select, button, a")) focusEditor();
  if (!action) return;
  event.preventDefault();
  action();
};
for (const [id, action] of Object.entries(BUTTONS)) {
  byId(id).onclick = () => {
    // First, so that an action may take the focus elsewhere.
    if (!id.startsWith("replace")) focusEditor();
    action();
  };
}
byId("order").onchange = () => setOrder(byId("order").value);
byId("file").onchange = async ({ target }) => {
  await loadCorrections(target.files[0]);
  target.value = "";
};
for (const id of ["sought", "match-case", "whole-words"]) byId(id).oninput = runSearch;
byId("canvas").onpointerdown = startGesture;
byId("canvas").ondblclick = zoomByDoubleClick;
byId("canvas").addEventListener("wheel", zoomByWheel, { passive: false });
new ResizeObserver(followPane).observe(byId("scan"));
addEventListener("storage", followOtherTab);
addEventListener("focus", askFolder);
addEventListener("beforeunload", (event) => (unsaved.size || isSaving()) && event.preventDefault());

for (const part of document.querySelectorAll(".with-scan")) part.hidden = !pages.length;
for (const part of document.querySelectorAll(".with-lines")) part.hidden = !pages.length || UNIT === "cell";
showCollection();
restoreWork();
byId("order").value = stored("order") ?? (served && UNIT === "line" ? "reading" : "doubt");
listPages();
arrange();
showWork(allLines()[served?.line] ?? order.find((line) => !isChecked(line)) ?? order[0]);
