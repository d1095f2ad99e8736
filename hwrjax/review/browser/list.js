// The list of lines, in which one is current and has the editor.

import { byId, clamp, draw, make, percent, tell } from "./elements.js";
import { change, endRun } from "./history.js";
import { clicked } from "./mending.js";
import { showProgress } from "./pages.js";
import { awaitedDrawingOf, drawingOf } from "./pictures.js";
import { outlines, showHandles, showSheet, shownSheet } from "./scan.js";
import { closeSearch, isFound, search, showMatches, withMatchesMarked } from "./search.js";
import { served } from "./served.js";
import { keepInView } from "./view.js";
import { SURE_WORD, allLines, certainty, edited, isAsFound, isChecked, isListed, isOnPage, isRemoved, isRetyped, kindOf, nameOf, pages, sheets, textOf } from "./work.js";

export const SHOWN = 100; // Lines in the document at once, so that a long report stays quick.
const rows = new Map();
export let order = [];
export let current = null;
let editOnArrival = null;

export const editorOf = () => byId("lines").querySelector("textarea");

function marked(line) {
  if (search) return withMatchesMarked(line);
  if (line.sheet.cell && !textOf(line)) return [make("i", {}, "empty")];
  const typed = isRetyped(line) ? textOf(line).split(" ") : line.item.words.map(([text]) => text);
  const confidences = new Map(isChecked(line) ? [] : line.item.words);
  return typed.flatMap((text, place) => {
    const confidence = isRetyped(line) ? confidences.get(text) : line.item.words[place][1];
    return [place ? " " : "", confidence < SURE_WORD ? make("mark", { title: percent(confidence) }, text) : text];
  });
}

// Those of a line that was joined or split are of other ink.
const alternativesOf = (line) => (isAsFound(line) ? line.item.readings : []);

function editor(line) {
  const input = make("textarea", { value: textOf(line), rows: 1, spellcheck: false, ariaLabel: "Text", dir: "auto", readOnly: line.sheet.failed });
  if (isOnPage(line) && !isRemoved(line)) input.placeholder = "Type the text, or leave it for hwrjax to read";
  if (line.item.tick) input.placeholder = "Any letter ticks it. Space or Delete clears it";
  input.oninput = (event) => {
    if (line.item.tick) input.value = /[^\s0n-]$/i.test(event.data ?? "") ? "x" : "";
    if (input.value.includes("\n")) input.value = input.value.replace(/\s*\n\s*/g, " ");
    correct(input.value, event.inputType ?? "typing");
    if (event.data === " ") endRun();
    fitEditor();
  };
  const choices = alternativesOf(line).map(([text, confidence]) =>
    // The rows shift under a double click, and its second half must not pick anything.
    make("li", { onclick: ({ detail }) => detail < 2 && choose(text) }, make("span", {}, percent(confidence)), text || make("i", {}, "empty")),
  );
  return [input, make("ol", {}, ...choices)];
}

function fitEditor() {
  editorOf().style.height = "auto";
  editorOf().style.height = `${editorOf().scrollHeight + 2}px`;
}

function linePicture(line) {
  const svg = draw("svg", { class: line.sheet.cell ? "cell" : line.band ? "" : "word", role: "img", preserveAspectRatio: "xMinYMid" });
  const show = ({ size: [width, height], image, boxes, tallness }) => {
    svg.style.setProperty("--tallness", tallness ?? 1);
    svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    svg.append(draw("image", { width, height, href: image, preserveAspectRatio: "none" }));
    // They only show under the pointer, and a hundred lines have thousands.
    for (const [char, x, y, right, bottom] of line === current || line.sheet.cell ? boxes : []) {
      svg.append(draw("rect", { x, y, width: right - x, height: bottom - y }, draw("title", {}, char)));
    }
  };
  const drawing = drawingOf(line);
  if (!drawing) awaitedDrawingOf(line).then(show);
  else if (drawing.image) show(drawing);
  else return "";
  return svg;
}

function fill(line) {
  if (!rows.has(line)) return;
  const { item } = line;
  const notes = [!isChecked(line) && item.note, "truth" in item && `Truth: ${item.truth || "empty"}`].filter(Boolean);
  const confidence = alternativesOf(line).length ? ` · ${percent(item.readings[0][1])}` : "";
  rows.get(line).replaceChildren(
    make("h3", {}, (served ? (item.name ?? `Line ${line.sheet.lines.indexOf(line) + 1}`) : nameOf(line)) + confidence),
    linePicture(line),
    make("div", { className: "reading", dir: "auto" }),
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
    choice.className = line.item.readings[place][0] === textOf(line) ? "chosen" : "";
  });
}

function showRows(start) {
  const shown = order.slice(start, start + SHOWN);
  rows.clear();
  for (const line of shown) {
    rows.set(line, make("article", { onclick: (event) => clicked(line, event) }));
    fill(line);
  }
  byId("lines").replaceChildren(...rows.values());
  byId("range").textContent = shown.length ? `${start + 1} to ${start + shown.length} of ${order.length}` : "No lines";
  for (const [id, place] of [["earlier", start - SHOWN], ["later", start + SHOWN]]) {
    Object.assign(byId(id), { disabled: !order[place], onclick: () => select(order[place]) });
  }
}

export function select(line, { focus = true } = {}) {
  if (!line) return;
  if (!order.includes(line)) return closeSearch(line);
  const before = current;
  current = line;
  if (line !== before) {
    editOnArrival = line.edit;
    endRun();
  }
  if (line.sheet !== shownSheet) showSheet(line.sheet);
  if (!rows.has(line)) showRows(Math.floor(order.indexOf(line) / SHOWN) * SHOWN);
  else for (const one of new Set([before, line])) fill(one);
  if (before) refresh(before);
  showHandles();
  keepInView(line);
  // What is typed into a cell replaces its reading, as in a spreadsheet.
  editorOf().setSelectionRange(line.sheet.cell ? 0 : 1e6, 1e6);
  fitEditor();
  if (focus) focusEditor();
  // An evaluation's figures stand above the first line, and are to be seen when the page opens.
  if (before || line !== order[0]) rows.get(line).scrollIntoView({ block: "nearest" });
}

export function focusEditor() {
  (editorOf() ?? byId("canvas")).focus({ preventScroll: true });
}

export function arrange(kept) {
  order = allLines().filter((line) => line === kept || (search ? isFound(line) : isListed(line)));
  if (byId("order").value === "doubt") order.sort((a, b) => certainty(a) - certainty(b));
  rows.clear();
}

// After any change but to the current line's text.
export function showWork(line, options) {
  arrange(line);
  showProgress(sheets);
  showMatches();
  editOnArrival = line?.edit;
  if (line) {
    showSheet(line.sheet);
    select(line, options);
  } else {
    current = null;
    showSheet(shownSheet ?? pages[0]);
    showRows(0);
  }
}

function setEdit(edit, run) {
  change([current.sheet], () => (current.edit = edit), run);
  refresh(current);
  showProgress([current.sheet]);
}

export const correct = (text, run) => setEdit(edited(text, true), run);
export const move = (step) => select(order[clamp(order.indexOf(current) + step, 0, order.length - 1)]);

function choose(text) {
  correct(text, "choice");
  select(current);
}

export function confirmLine() {
  if (current.sheet.failed) return move(1);
  // A box that was drawn and left empty is for the model to read.
  const isLeftToRead = !isRetyped(current) && !textOf(current) && !isAsFound(current);
  if (!isChecked(current) && !isLeftToRead) correct(textOf(current), "confirmation");
  editOnArrival = current.edit;
  if (current !== order.at(-1)) return move(1);
  tell(`That was the end of the list.${served?.neighbours[1] ? " Alt+Page Down opens the next page." : ""}`);
}

export function revertLine() {
  if (current.edit === editOnArrival) return;
  setEdit(editOnArrival);
  editOnArrival = current.edit;
  select(current);
}

export function cycle(step) {
  const texts = alternativesOf(current).map(([text]) => text);
  // What was typed stays among the choices, so that a look at the others does not lose it.
  if (!texts.includes(textOf(current))) current.typed = textOf(current);
  if (current.typed) texts.push(current.typed);
  if (texts.length > 1 || (texts.length && isRemoved(current))) {
    choose(texts.at((texts.indexOf(textOf(current)) + step) % texts.length));
  }
}
