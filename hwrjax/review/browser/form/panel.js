// The list of fields and tables, and the settings of the current one.

import { byId, make } from "../elements.js";
import { allParts, change, current, form, isTable, removePart, setCurrent, splitColumn } from "./parts.js";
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
const GRAMMAR_KEYS = ["tick", "running_text", "pattern", "lexicon", "column", "encoding", "language", "language_model", "weights"];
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
    details.replaceChildren(...inputs);
    details.querySelector("[name=pattern]")?.setAttribute("list", "patterns");
  };
  chooser.onchange = () => {
    change(() => {
      for (const key of GRAMMAR_KEYS) delete entry[key];
      if (chooser.value !== "any") entry[chooser.value] = chooser.value in PROMPTS ? "" : true;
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
    for (const column of table.rows ? table.column : []) delete column.starts_row;
    for (const input of byId("panel").querySelectorAll("[name=starts_row]")) {
      input.parentNode.hidden = Boolean(table.rows);
      input.checked &&= !table.rows;
    }
  });
  return [rows, ...table.column.map((column) => columnSettings(table, column))];
}

export function listParts() {
  const button = (part) => make("button", { ariaPressed: part === current, onclick: () => select(part, { naming: true }) }, part.name || "?");
  byId("parts").replaceChildren(...allParts().map(button));
}

export function select(part, { naming = false } = {}) {
  setCurrent(part);
  byId("image").value = form.image;
  showSheet();
  if (!part) return byId("panel").replaceChildren("Click a dashed outline, or drag a box around the room for an answer. Draw a table without its headings.");
  byId("panel").replaceChildren(
    nameSetting(part, isTable(part) ? "Name. Tables of one name go on from each other" : "Name"),
    numberSettings(["Left", "Top", "Right", "Bottom"], () => part.box, (box) => (part.box = box)),
    ...(isTable(part) ? tableSettings(part) : grammarSettings(part)),
    make("button", { id: "remove", onclick: removePart }, isTable(part) ? "Remove this table" : "Remove this field"),
  );
  if (naming) byId("panel").querySelector("input").select();
}
