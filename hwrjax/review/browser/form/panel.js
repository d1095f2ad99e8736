// The list of fields and tables, and the settings of the current one.

import { byId, make } from "../elements.js";
import { allParts, change, copyTable, current, form, isTable, pages, putFirst, removePart, setBox, setCurrent, splitColumn, turnTo } from "./parts.js";
import { showSheet } from "./sheet.js";

// Each kind is known by its key, and the first that an entry has counts.
const KINDS = {
  tick: ["A tick", []],
  running_text: ["Running text", ["language", "lexicon", "language_model"]],
  pattern: ["A pattern", ["pattern", "lexicon"]],
  lexicon: ["An entry of a list", ["lexicon"]],
  language: ["A word of a language", ["language"]],
  any: ["Any text", []],
};
const GRAMMAR_KEYS = ["tick", "running_text", "pattern", "lexicon", "column", "encoding", "language", "language_model", "weights", "comb", "order", "ditto", "choice", "most"];
// What a passing choice in the panel has set aside comes back with the earlier choice.
const setAside = new WeakMap();
const asideOf = (entry) => setAside.get(entry) ?? setAside.set(entry, {}).get(entry);
const PROMPTS = {
  pattern: "Regular expression",
  lexicon: "Word list, as seen from the form file",
  language: "Language code, such as en or fr",
  language_model: "Language model",
};

export function kindOf(entry) {
  const has = (key) => entry[key] !== undefined && entry[key] !== false;
  return Object.keys(KINDS).find(has) ?? "any";
}

function setting(prompt, properties, set) {
  const input = make("input", { spellcheck: false, ...properties });
  input.oninput = () => change(() => set(input.type === "checkbox" ? input.checked : input.value), input);
  return input.type === "checkbox" ? make("label", {}, input, ` ${prompt}`) : make("label", {}, prompt, input);
}

const nameSetting = (entry, prompt = "Name") => setting(prompt, { name: "name", value: entry.name ?? "" }, (name) => (entry.name = name.trim()));

function numberSettings(prompts, valuesOf, set) {
  const one = (prompt, at) =>
    setting(prompt, { type: "number", name: prompt.toLowerCase(), value: valuesOf()[at] }, (typed) => {
      if (typed !== "") set(valuesOf().with(at, Number(typed)));
    });
  return make("div", { className: "row" }, ...prompts.map(one));
}

function choiceSettings(entry) {
  if (entry.x) return [];
  const setMost = (typed) => {
    for (const one of form.field) if (one === entry || (one.choice && one.choice === entry.choice)) one.most = typed >= 1 ? Math.round(typed) : undefined;
  };
  return [
    setting("The choice of which it is an option (optional)", { name: "choice", value: entry.choice ?? "" }, (name) => (entry.choice = name.trim())),
    setting("How many of that choice's options may be marked", { type: "number", name: "most", min: 1, placeholder: 1, value: entry.most ?? "" }, setMost),
  ];
}

function layoutSettings(entry) {
  const comb = setting("Boxes for single characters (optional)", { type: "number", name: "comb", min: 1, value: entry.comb ?? "" }, (typed) => (entry.comb = typed >= 1 ? Math.round(typed) : undefined));
  if (!entry.x) return [comb];
  const orders = { "": "In any order", rising: "Rising", consecutive: "Counting on by one" };
  const order = make("select", { name: "order" }, ...Object.entries(orders).map(([value, text]) => make("option", { value, selected: value === (entry.order ?? "") }, text)));
  order.onchange = () => change(() => (entry.order = order.value));
  const ditto = setting("A ditto mark takes the value above", { type: "checkbox", name: "ditto", checked: Boolean(entry.ditto) }, (isOn) => (entry.ditto = isOn));
  return [comb, make("label", {}, "Its numbers are", order), ditto];
}

function grammarSettings(entry) {
  const kind = kindOf(entry);
  const choices = Object.entries(KINDS).map(([value, [text]]) => make("option", { value, selected: value === kind }, text));
  const chooser = make("select", { name: "kind" }, ...choices.reverse());
  const details = make("div", {});
  const showDetails = () => {
    const own = kindOf(entry);
    const inputs = KINDS[own][1].map((key) => {
      const prompt = PROMPTS[key] + (key === own ? "" : " (optional)");
      return setting(prompt, { name: key, value: entry[key] ?? "" }, (value) => (entry[key] = key === "pattern" ? value : value.trim()));
    });
    details.replaceChildren(...inputs, ...(own === "tick" ? choiceSettings(entry) : layoutSettings(entry)));
    details.querySelector("[name=pattern]")?.setAttribute("list", "patterns");
  };
  chooser.onchange = () => {
    change(() => {
      const given = GRAMMAR_KEYS.filter((key) => key in entry);
      asideOf(entry)[kindOf(entry)] = Object.fromEntries(given.map((key) => [key, entry[key]]));
      for (const key of given) delete entry[key];
      if (chooser.value !== "any") entry[chooser.value] = chooser.value in PROMPTS ? "" : true;
      Object.assign(entry, asideOf(entry)[chooser.value]);
    });
    showDetails();
  };
  showDetails();
  return [make("label", {}, "What is written here", chooser), details];
}

function columnSettings(table, column) {
  const remove = () => {
    change(() => table.column.splice(table.column.indexOf(column), 1));
    select(table);
  };
  const starts = setting("Each entry here begins a record", { type: "checkbox", name: "starts_row", checked: Boolean(column.starts_row) }, (isOn) => (column.starts_row = isOn));
  starts.hidden = Boolean(table.rows);
  return make(
    "fieldset",
    {},
    nameSetting(column, "Column"),
    numberSettings(["Left", "Right"], () => column.x, (x) => (column.x = x)),
    ...grammarSettings(column),
    starts,
    make("button", { onclick: () => splitColumn(table, Math.round((column.x[0] + column.x[1]) / 2)) }, "Split"),
    " ",
    make("button", { onclick: remove, disabled: table.column.length < 2 }, "Leave this column out"),
  );
}

function tableSettings(table) {
  const rows = setting("Rows. Without a number, they are found from the writing", { type: "number", name: "rows", min: 1, value: table.rows ?? "" }, (typed) => {
    table.rows = typed >= 1 ? Math.round(typed) : undefined;
    for (const column of table.column) {
      if (table.rows && column.starts_row) [asideOf(column).starts, column.starts_row] = [true, false];
      else if (!table.rows && asideOf(column).starts) [asideOf(column).starts, column.starts_row] = [false, true];
    }
    byId("panel").querySelectorAll("[name=starts_row]").forEach((input, at) => {
      input.parentNode.hidden = Boolean(table.rows);
      input.checked = Boolean(table.column[at].starts_row);
    });
  });
  const parts = form.table.filter(({ name }) => name === table.name);
  const place = make("p", { hidden: parts.length < 2 }, `Part ${parts.indexOf(table) + 1} of ${parts.length}. `, make("button", { id: "put-first", onclick: putFirst }, "Number its rows first"));
  return [rows, place, make("button", { id: "copy", onclick: copyTable }, "Copy this table"), ...table.column.map((column) => columnSettings(table, column))];
}

// The columns at a table's sides follow its edges.
function typedBox(table, box) {
  setBox(table, box);
  byId("panel").querySelectorAll("fieldset").forEach((own, at) => ["left", "right"].forEach((side, end) => (own.elements[side].value = table.column[at].x[end])));
}

export function listParts() {
  const button = (part) => make("button", { ariaPressed: part === current, onclick: () => select(part, { naming: true }) }, part.name || "?");
  byId("parts").replaceChildren(...allParts().map(button));
  const tab = (page, at) => make("button", { ariaPressed: page === form, onclick: () => (turnTo(at), select(null)) }, `Page ${at + 1}`);
  byId("tabs").replaceChildren(...(pages.length > 1 ? pages.map(tab) : []));
}

export function select(part, { naming = false } = {}) {
  setCurrent(part);
  byId("image").value = form.image;
  showSheet();
  if (!part) return byId("panel").replaceChildren("Click a dashed outline, or drag a box around the room for an answer. Draw a table without its headings.");
  byId("panel").replaceChildren(
    nameSetting(part, isTable(part) ? "Name. Tables of one name go on from each other" : "Name"),
    numberSettings(["Left", "Top", "Right", "Bottom"], () => part.box, (box) => (isTable(part) ? typedBox(part, box) : (part.box = box))),
    ...(isTable(part) ? tableSettings(part) : grammarSettings(part)),
    make("button", { id: "remove", onclick: removePart }, isTable(part) ? "Remove this table" : "Remove this field"),
  );
  if (!naming) return;
  const name = byId("panel").querySelector("input");
  name.select();
  // As the first key, Delete is meant for the box.
  name.addEventListener("keydown", (event) => event.key === "Delete" && name.selectionEnd - name.selectionStart === name.value.length && removePart(), { once: true });
}
