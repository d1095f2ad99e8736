"use strict";
// Users' text reaches the document only as text nodes and values, never as markup.

const SHOWN = 100; // Lines in the document at once, so that a long report stays quick.
const SURE_WORD = 0.8;
const byId = (id) => document.getElementById(id);
const items = byId("items").textContent.trim().split("\n").filter(Boolean).map((row) => JSON.parse(row));
const pages = items.filter((item) => item.scan);
const lines = items.filter((item) => !item.scan);
const rows = new Map();
const outlines = new Map();
let order = lines;
let current = null;

const read = (line) => line.readings[0]?.[0] ?? "";
const textOf = (line) => line.corrected ?? read(line);
const isChecked = (line) => line.corrected !== null;
const percent = (share) => `${(100 * share).toFixed(1)}%`;
// A whole line's confidence falls with its length, so its weakest word ranks it.
const certainty = (line) => (line.words.length ? Math.min(...line.words.map((word) => word[1])) : 0);

function kindOf(line) {
  if (isChecked(line)) return "checked";
  if ("truth" in line) return "wrong";
  return line.note || certainty(line) < SURE_WORD ? "doubtful" : "sure";
}

function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function draw(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function picture([width, height], href, align, shapes) {
  const image = draw("image", { width, height, href, preserveAspectRatio: "none" });
  const viewBox = `0 0 ${width} ${height}`;
  return draw("svg", { role: "img", viewBox, preserveAspectRatio: align }, image, ...shapes);
}

function stored(name, value) {
  try {
    if (value === undefined) return localStorage.getItem(`hwrjax:${name}`);
    if (value === null) localStorage.removeItem(`hwrjax:${name}`);
    else localStorage.setItem(`hwrjax:${name}`, value);
  } catch {
    byId("notice").textContent = "This browser cannot keep your work. Export it before you leave.";
  }
  return null;
}

function marked(line) {
  if (isChecked(line)) return [line.corrected];
  return line.words.flatMap(([text, confidence], place) => [
    place ? " " : "",
    confidence < SURE_WORD ? make("mark", { title: percent(confidence) }, text) : text,
  ]);
}

function editor(line) {
  const input = make("input", { value: textOf(line), spellcheck: false, ariaLabel: "Text" });
  input.oninput = () => correct(line, input.value);
  const choices = line.readings.map(([text, confidence]) =>
    make("li", { onclick: () => choose(text) }, make("span", {}, percent(confidence)), text),
  );
  return [input, make("ol", {}, ...choices)];
}

function fill(line) {
  const boxes = (line.boxes ?? []).map(([char, x, y, right, bottom]) =>
    draw("rect", { x, y, width: right - x, height: bottom - y }, draw("title", {}, char)),
  );
  const notes = [line.note, "truth" in line && `Truth: ${line.truth}`].filter(Boolean);
  const confidence = line.readings.length ? ` · ${percent(line.readings[0][1])}` : "";
  rows.get(line)?.replaceChildren(
    make("h3", {}, line.name + confidence),
    line.image ? picture(line.size, line.image, "xMinYMid", boxes) : "",
    make("div", { className: "reading" }),
    ...(line === current ? editor(line) : []),
    ...notes.map((note) => make("p", {}, note)),
  );
  refresh(line);
}

function refresh(line) {
  const kind = kindOf(line) + (line === current ? " current" : "");
  outlines.get(line)?.setAttribute("class", kind);
  const row = rows.get(line);
  if (!row) return;
  row.className = kind;
  row.querySelector(".reading").replaceChildren(...marked(line));
  row.querySelectorAll("li").forEach((choice, place) => {
    choice.className = line.readings[place][0] === textOf(line) ? "chosen" : "";
  });
}

function showProgress() {
  byId("progress").textContent = `${lines.filter(isChecked).length} of ${lines.length} checked`;
}

function showRows(start) {
  const shown = order.slice(start, start + SHOWN);
  rows.clear();
  for (const line of shown) {
    rows.set(line, make("article", { onclick: () => line !== current && select(line) }));
    fill(line);
  }
  byId("lines").replaceChildren(...rows.values());
  byId("range").textContent = `${start + 1} to ${start + shown.length} of ${order.length}`;
  for (const [id, place] of [["earlier", start - SHOWN], ["later", start + SHOWN]]) {
    Object.assign(byId(id), { disabled: !order[place], onclick: () => select(order[place]) });
  }
}

function showPage(number) {
  const page = pages[number];
  outlines.clear();
  byId("scan").hidden = !page;
  if (!page) return;
  for (const line of lines.filter((line) => line.page === number)) {
    outlines.set(line, draw("polygon", { points: line.polygon.join(" "), class: kindOf(line) }));
    outlines.get(line).onclick = () => select(line);
  }
  const scan = picture(page.size, page.scan, "xMidYMin", outlines.values());
  byId("scan").replaceChildren(make("figcaption", {}, page.name), scan);
}

function select(line) {
  if (!line) return;
  const before = current;
  current = line;
  if (!outlines.has(line)) showPage(line.page);
  if (!rows.has(line)) showRows(Math.floor(order.indexOf(line) / SHOWN) * SHOWN);
  if (before) fill(before);
  fill(line);
  rows.get(line).querySelector("input").focus({ preventScroll: true });
  rows.get(line).querySelector("input").setSelectionRange(1e6, 1e6);
  if (before) rows.get(line).scrollIntoView({ block: "nearest" });
}

function correct(line, text) {
  line.corrected = text;
  stored(line.key, text);
  refresh(line);
  showProgress();
}

function choose(text) {
  correct(current, text);
  select(current);
}

function cycle(step) {
  const texts = current.readings.map(([text]) => text);
  const place = texts.indexOf(textOf(current));
  // What was typed stays among the choices, so that a look at the others does not lose it.
  if (place < 0) current.typed = textOf(current);
  if (current.typed) texts.push(current.typed);
  if (texts.length) choose(texts.at((texts.indexOf(textOf(current)) + step) % texts.length));
}

function sort() {
  const doubtFirst = byId("order").value === "doubt";
  order = doubtFirst ? [...lines].sort((a, b) => certainty(a) - certainty(b)) : lines;
  rows.clear();
}

function download(name, text) {
  const href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
  make("a", { href, download: name }).click();
}

function exportText() {
  const written = lines.filter((line) => textOf(line).trim() || line.page === undefined);
  const parts = written.map((line, place) => {
    const before = written[place - 1] ?? line;
    if (line.page === undefined) return `${line.name}\t${textOf(line)}\n`;
    const gap = before.page !== line.page ? "\f" : before.region !== line.region ? "\n" : "";
    return `${gap}${textOf(line)}\n`;
  });
  download("corrected.txt", parts.join(""));
}

function exportManifest() {
  const checked = lines.filter((line) => line.image && line.corrected?.trim());
  byId("notice").textContent = checked.length ? "" : "Only checked lines are exported. Check some first.";
  const row = (line) => ({ file_name: line.name, text: line.corrected, image: line.image });
  if (checked.length) download("corrected.jsonl", checked.map((line) => `${JSON.stringify(row(line))}\n`).join(""));
}

const move = (step) => select(order[order.indexOf(current) + step]);
const WHILE_EDITING = {
  Enter: () => (correct(current, textOf(current)), move(1)),
  ArrowDown: () => move(1),
  ArrowUp: () => move(-1),
  PageDown: () => select(order[order.indexOf(current) + SHOWN] ?? order.at(-1)),
  PageUp: () => select(order[order.indexOf(current) - SHOWN] ?? order[0]),
  "Shift+ArrowDown": () => cycle(1),
  "Shift+ArrowUp": () => cycle(-1),
  Escape: () => choose(null),
};
const ANYWHERE = { "Ctrl+s": exportText, "Ctrl+e": exportManifest };

document.onkeydown = (event) => {
  const keys = (event.ctrlKey || event.metaKey ? "Ctrl+" : "") + (event.shiftKey ? "Shift+" : "") + event.key;
  const editing = current && event.target.matches("input, body");
  const action = ANYWHERE[keys] ?? (editing ? WHILE_EDITING[keys] : undefined);
  // AltGr, which types the euro sign on E, comes as Ctrl and Alt.
  if (!action || event.isComposing || event.altKey) return;
  event.preventDefault();
  action();
};
byId("export-text").onclick = exportText;
byId("export-manifest").onclick = exportManifest;
byId("order").onchange = () => {
  stored("order", byId("order").value);
  sort();
  select(current);
};

for (const line of lines) line.corrected = stored(line.key);
byId("order").value = stored("order") ?? "doubt";
sort();
showProgress();
showPage(0);
select(order.find((line) => !isChecked(line)) ?? order[0]);
if (current !== order[0]) select(current);
