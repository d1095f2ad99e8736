// Keys, buttons and files, and the start.

import { byId, decoded, download, tell, warn } from "../elements.js";
import { select } from "./panel.js";
import { change, current, done, firstFault, form, isKept, movedBox, noteSaved, opened, pages, removePart, restoreWork, setBox, setPages, sheet, travel, turnTo, undone } from "./parts.js";
import { TOOLS, openProposals, showSheet, startGesture, take, useTool, zoomBy } from "./sheet.js";
import { asToml, parsedToml } from "./toml.js";

async function save() {
  const [part, fault, page] = firstFault() ?? [];
  if (fault) return turnTo(page), select(part), warn(fault);
  if (sheet.isServed) return saveInPlace();
  download(sheet.name, [asToml(pages)]);
  noteSaved();
  tell(`Saved ${sheet.name}. Move it into ${sheet.folder}, and run: hwrjax extract SCANS --form ${sheet.name} --out answers.xlsx`);
}

async function saveInPlace() {
  const response = await fetch("form", { method: "POST", body: asToml(pages) }).catch(() => null);
  if (!response?.ok) return warn((await response?.text()) ?? "Not saved. Is hwrjax serve running?");
  noteSaved();
  tell("Saved. The scans are read with this form, and your corrections stay with their ink.");
}

async function load(file) {
  if (!file) return;
  try {
    const text = decoded(new Uint8Array(await file.arrayBuffer()));
    const content = opened(parsedToml(text), text);
    const [own, theirs] = [pages, content].map((all) => all.map(({ image }) => String(image).split(/[/\\]/).at(-1)).join(" and "));
    change(() => setPages(content));
    select(null);
    if (own === theirs) tell(`Opened ${file.name}.`);
    else warn(`Opened ${file.name}. Its image is ${theirs}, and this page shows ${own}. To see its own, run: hwrjax form ${file.name}`);
  } catch (error) {
    warn(`${file.name}: ${error.message}.`);
  }
}

const nudge = (...step) => () => {
  if (current) change(() => setBox(current, movedBox(current.box, step)), current);
  select(current);
};

const BUTTONS = {
  ...Object.fromEntries(TOOLS.map((name) => [`tool-${name}`, () => useTool(name)])),
  "take-all": () => take(openProposals()),
  "zoom-in": () => zoomBy(1.4),
  "zoom-out": () => zoomBy(1 / 1.4),
  undo: () => travel(done, undone),
  redo: () => travel(undone, done),
  load: () => byId("file").click(),
  save,
};
const WITH_CTRL = { s: save, o: BUTTONS.load, z: BUTTONS.undo, y: BUTTONS.redo, Z: BUTTONS.redo };
const ON_THE_SHEET = {
  Delete: removePart,
  Backspace: removePart,
  Escape: () => select(null),
  ArrowLeft: nudge(-1, 0),
  ArrowRight: nudge(1, 0),
  ArrowUp: nudge(0, -1),
  ArrowDown: nudge(0, 1),
};

document.onkeydown = (event) => {
  const action = event.ctrlKey || event.metaKey ? WITH_CTRL[event.key] : event.target.id === "canvas" && ON_THE_SHEET[event.key];
  if (!action) return;
  event.preventDefault();
  action();
};
for (const [id, action] of Object.entries(BUTTONS)) byId(id).onclick = action;
byId("file").onchange = async ({ target }) => {
  await load(target.files[0]);
  target.value = "";
};
byId("image").oninput = ({ target }) => change(() => (form.image = target.value.trim()), target);
byId("canvas").onpointerdown = startGesture;
addEventListener("resize", showSheet);
addEventListener("beforeunload", (event) => isKept || event.preventDefault());

byId("collection").hidden = !sheet.isServed;
restoreWork();
select(current);
