// A collection's list of pages, with its four steps beside it.

import { byId, counted, download, make, percent } from "../elements.js";
import { search } from "./hits.js";
import { ask, clearComplaints, complain } from "./requests.js";

const POLL = 1500;
const EXPORTS = { docx: "Word", text: "Text", pdf: "PDF", tei: "TEI", hocr: "hOCR", page: "PAGE", alto: "ALTO" };
const ANSWERS = { xlsx: "Workbook", csv: "CSV" };
const shown = {};
let [state, busy] = [null, ""];

// A part is drawn again only when it changes, so that nothing moves under the pointer.
function whenChanged(name, value, show) {
  if (shown[name] === (shown[name] = JSON.stringify(value))) return;
  show(value);
}

function showRows(pages) {
  const row = ([id, name, lines, checked, doubtful]) =>
    make("tr", { className: lines && checked === lines ? "done" : "" }, make("td", {}, make("a", { href: `page?id=${id}` }, name)), make("td", {}, `${checked} of ${lines}`), make("td", {}, doubtful || ""));
  byId("rows").replaceChildren(...pages.map(row));
}

function showChoices([languages, lists, { kind, choice }]) {
  const names = new Intl.DisplayNames("en", { type: "language" });
  const named = languages.map((code) => [names.of(code), code]).sort();
  const [language, list] = [byId("language").value || navigator.language.split("-")[0], byId("list").value];
  byId("language").replaceChildren(...named.map(([name, code]) => new Option(name, code, false, code === language)));
  byId("list").replaceChildren(...lists.map((name) => new Option(name, name, false, name === list)));
  byId("lists").textContent = lists.length ? `A box can name these lists: ${lists.join(", ")}` : "";
  whenChanged("kind", [kind, choice], () => {
    byId("kind").value = kind || (languages.length ? "language" : "any");
    if (choice) byId(kind).value = choice;
  });
}

function showControls() {
  const { settings, pages, lesson } = state;
  const kind = byId("kind").value;
  for (const part of document.querySelectorAll("[data-for]")) part.hidden = !part.dataset.for.split(" ").includes(kind);
  byId("no-languages").hidden = kind !== "language" || state.languages.length > 0;
  byId("draw").hidden ||= !state.hasBlank;
  byId("add-blank").hidden ||= state.hasForm;
  const isChosen = kind === settings.kind && choiceOf(kind) === settings.choice;
  Object.assign(byId("read"), { disabled: isChosen, textContent: isChosen ? "Chosen" : pages.length ? "Use for new scans" : "Read" });
  byId("read-again").hidden = !pages.length;
  byId("teach").disabled = settings.lessons > lesson.number || !pages.some(([, , , checked]) => checked);
  byId("unteach").hidden = !settings.taught.length;
}

function lessonText({ lesson, settings }) {
  if (settings.lessons > lesson.number) return "Teaching takes some minutes. You can go on correcting.";
  if (!lesson.number || lesson.error) return lesson.error ?? "";
  const isInUse = settings.taught.at(-1) === `taught-${lesson.number}.safetensors`;
  const outcome = isInUse ? "The taught model now reads all that you have not checked." : lesson.is_used ? "That teaching was undone." : "That is no better, so the model stays. Check more lines.";
  const figures = `Wrong characters on ${counted(lesson.rows, "line")} that it did not learn: ${percent(lesson.before)} before, ${percent(lesson.after)} after.`;
  return `Taught with ${counted(lesson.lines, "line")}. ${figures} ${outcome}`;
}

function show() {
  const { name, settings, pages, notes, problem } = state;
  document.title = `${(byId("name").textContent = name)} – hwrjax`;
  Object.assign(byId("doing"), { textContent: busy || problem || state.doing || counted(pages.length, "page"), className: problem ? "warning" : "", title: problem });
  whenChanged("pages", pages, showRows);
  whenChanged("choices", [state.languages, state.lists, settings], showChoices);
  whenChanged("notes", notes, () => {
    byId("notes").hidden = !notes.length;
    byId("notes").firstChild.textContent = `${counted(notes.length, "remark")} on the reading`;
    byId("notes").lastChild.replaceChildren(...notes.map((note) => make("li", {}, note)));
  });
  whenChanged("exports", [settings.kind === "form", !pages.length], ([isForm, disabled]) => {
    const button = ([to, title]) => make("button", { disabled, id: `export-${to}`, onclick: () => exportAs(to, title) }, title);
    byId("exports").replaceChildren(...Object.entries(isForm ? ANSWERS : EXPORTS).map(button));
  });
  const waiting = !state.hasScans ? "Drop your scans here." : settings.kind ? problem || "The first page will be here in a moment." : "Now say what is written, and press Read.";
  byId("empty").textContent = pages.length ? "" : waiting;
  byId("pages-table").tHead.hidden = !pages.length;
  byId("lesson").textContent = lessonText(state);
  showControls();
}

async function refresh() {
  const response = await fetch("state").catch(() => null);
  if (!response?.ok) return void Object.assign(byId("doing"), { textContent: (await response?.text()) ?? "No answer. Is hwrjax serve running?", className: "warning" });
  state = await response.json();
  show();
}

async function whileBusy(doing, work) {
  byId("doing").textContent = busy = doing;
  const result = await work();
  busy = "";
  await refresh();
  return result;
}

const send = (address, file) => whileBusy(`Adding ${file.name}`, async () => (await ask(address, { name: file.name }, file))?.json());
const choiceOf = (kind) => (["language", "list", "pattern"].includes(kind) ? byId(kind).value : "");

async function post(address, query, fields = {}) {
  clearComplaints();
  await ask(address, query, JSON.stringify(fields));
  await refresh();
}

async function addScans(files) {
  clearComplaints(true);
  for (const file of files) await send("scan", file);
}

// A dropped folder gives all the files below it.
async function filesOf(entry) {
  if (entry.isFile) return entry.name.startsWith(".") ? [] : [await new Promise((resolve, reject) => entry.file(resolve, reject))];
  const [reader, files] = [entry.createReader(), []];
  for (let some; (some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject))).length; ) {
    for (const one of some) files.push(...(await filesOf(one)));
  }
  return files;
}

async function exportAs(to, title) {
  clearComplaints();
  await whileBusy(`Making the ${title} file`, async () => {
    const response = await ask("export", { to });
    if (response) download(decodeURIComponent(response.headers.get("Content-Disposition").split("''")[1]), [await response.blob()]);
  });
}

const choose = (again) => () => post("settings", {}, { kind: byId("kind").value, choice: choiceOf(byId("kind").value), again });
const ACTIONS = {
  add: () => byId("scans").click(),
  "add-list": () => byId("words").click(),
  "add-blank": () => byId("blank").click(),
  read: choose(false),
  "read-again": choose(true),
  teach: () => post("teach", {}),
  unteach: () => post("teach", { undo: 1 }),
};
const UPLOADS = {
  scans: addScans,
  words: async ([file]) => (byId("list").value = (await send("words", file))?.name ?? byId("list").value),
  blank: async ([file]) => (await send("blank", file)) && (await choose(false)(), location.assign("form")),
};

for (const [id, action] of Object.entries(ACTIONS)) byId(id).onclick = action;
for (const [id, upload] of Object.entries(UPLOADS)) {
  byId(id).onchange = async ({ target }) => {
    const files = [...target.files];
    target.value = "";
    clearComplaints();
    if (files.length) await upload(files);
    showControls();
  };
}
for (const id of ["kind", "language", "list", "pattern"]) byId(id).oninput = byId(id).onchange = showControls;
byId("searching").onsubmit = (event) => (event.preventDefault(), search(byId("query").value.trim()));
document.ondragover = (event) => (event.preventDefault(), document.body.classList.add("dropping"));
document.ondragleave = () => document.body.classList.remove("dropping");
document.ondrop = async (event) => {
  event.preventDefault();
  document.body.classList.remove("dropping");
  const dropped = [...event.dataTransfer.items].map((item) => [item.webkitGetAsEntry(), item.getAsFile()]);
  const files = await Promise.all(dropped.map(([entry, file]) => (entry?.isDirectory ? filesOf(entry) : [file]))).catch((error) => complain(error.message));
  await addScans((files ?? []).flat().filter(Boolean));
};
addEventListener("beforeunload", (event) => busy.startsWith("Adding") && event.preventDefault());

search(decodeURIComponent(location.hash.slice(1)));
for (;;) {
  if (!document.hidden || !state) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL));
}
