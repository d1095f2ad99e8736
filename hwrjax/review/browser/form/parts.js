// The form in hand, as its file has it. Every change goes through `change`, which keeps it.

import { clamp, tell } from "../elements.js";
import { kindOf, select } from "./panel.js";
import { showSheet } from "./sheet.js";
import { withChoicesAsTicks, withComments } from "./toml.js";

export const sheet = JSON.parse(document.querySelector("script.form").textContent);
const STORAGE_KEY = `hwrjax:form:${sheet.pictures.map(({ ink }) => ink)}`;
export const SMALLEST_BOX = 6;
const OWN_COLUMNS = ["filename", "table", "row", "doubtful", "error"];
export let pages = [];
// The page that is shown: its part of the form file, and its image.
export let [form, picture] = [null, sheet.pictures[0]];
export let current = null;
export let [done, undone, lastRun] = [[], [], null];
export let isKept = true;

export const setCurrent = (part) => (current = part);
export const setPages = (content) => ((pages = content), turnTo(0));
export const turnTo = (at) => ([form, picture, current] = [pages[at], sheet.pictures[at], null]);
export const noteSaved = () => (isKept = true);
export const allParts = (page = form) => [...page.field, ...page.table];
const onAllPages = (kind) => pages.flatMap((page) => page[kind]);
const heading = (name) => name.toLowerCase().replace(/[\s_-]+/g, "");
const snapshot = () => JSON.stringify([pages[0], allParts().indexOf(current), pages.indexOf(form), ...pages.slice(1)]);

const pagesIn = (content) => content.page ?? [content];

export function opened(content, text) {
  const [own, theirs] = [sheet.content, content].map((one) => pagesIn(one).length);
  if (own !== theirs) throw new Error(`has ${theirs} ${theirs === 1 ? "page" : "pages"}, and this form has ${own}. Give it to hwrjax form`);
  if (content.page && Object.keys(content).length > 1) throw new Error("has keys outside its pages. Give it to hwrjax form, which says which");
  return withComments(pagesIn(content).map(checked), text).map(withChoicesAsTicks);
}

function checked({ image, field = [], choice = [], table = [], ...others }, at) {
  const areNumbers = (values, count) => values?.length === count && [...values].every(Number.isFinite);
  const [unknown] = Object.keys(others);
  if (unknown) throw new Error(`has the unknown key ${unknown}. A form takes image, field, choice and table`);
  const isSound = (part) => areNumbers(part.box, 4) && (!table.includes(part) || (part.column?.length && part.column.every(({ x }) => areNumbers(x, 2))));
  const unsound = [...field, ...table].find((part) => !isSound(part));
  if (unsound) throw new Error(`has no proper box or columns for ${unsound.name}. Give it to hwrjax extract, which says why`);
  return { image: image ?? pagesIn(sheet.content)[at].image, field, choice, table };
}

export const isTable = (part) => form.table.includes(part);

function restore(state) {
  const [first, place, at = 0, ...later] = JSON.parse(state);
  pages = [first, ...later];
  turnTo(at);
  current = allParts()[place] ?? null;
}

function keep() {
  try {
    localStorage.setItem(STORAGE_KEY, JSON.stringify([sheet.content, snapshot()]));
  } catch {
    isKept = false;
  }
}

// Work that was begun from the same file comes back after a reload.
export function restoreWork() {
  setPages(opened(structuredClone(sheet.content), sheet.text));
  try {
    const [origin, state] = JSON.parse(localStorage.getItem(STORAGE_KEY));
    if (JSON.stringify(origin) !== JSON.stringify(sheet.content)) return;
    done.push(snapshot());
    restore(state);
    tell("Your earlier work on this form was restored. Undo drops it.");
  } catch {
    // There is none.
  }
}

// Changes with the same `run` are undone together, as the letters of a name are.
export function change(act, run) {
  if (!run || run !== lastRun) done.push(snapshot());
  [undone, lastRun] = [[], run];
  tell("");
  act();
  keep();
  showSheet();
}

export function travel(from, to) {
  if (!from.length) return;
  to.push(snapshot());
  restore(from.pop());
  lastRun = null;
  keep();
  select(current);
}

function freeName(stem, others) {
  let number = 1;
  while (others.some(({ name }) => name === `${stem}${number}`)) number += 1;
  return `${stem}${number}`;
}

export function addPart({ box, edges, rows, tick }) {
  if (!edges) {
    form.field.push({ name: freeName(tick ? "tick" : "field", onAllPages("field")), box: [...box], ...(tick && { tick }) });
    return form.field.at(-1);
  }
  const column = edges.slice(1).map((right, at) => ({ name: `column${at + 1}`, x: [edges[at], right] }));
  form.table.push({ name: freeName("table", onAllPages("table")), box: [...box], rows, column });
  return form.table.at(-1);
}

export function removePart() {
  if (!current) return;
  change(() => {
    for (const kind of ["field", "table"]) form[kind] = form[kind].filter((part) => part !== current);
    current = null;
  });
  select(null);
}

// Tables of one name are numbered in the order of the file, so a copy goes last.
export function copyTable() {
  const copy = structuredClone(current);
  setBox(copy, movedBox(copy.box, [copy.box[2] - copy.box[0], 0]));
  change(() => form.table.push((current = copy)));
  select(copy);
}

export function putFirst() {
  change(() => (form.table = [current, ...form.table.filter((one) => one !== current)]));
  select(current);
}

// Columns move with their table. When it is resized, only those at its sides follow, and keep some room.
export function setBox(part, box) {
  const [left, , right] = part.box;
  const shift = box[2] - box[0] === right - left ? box[0] - left : 0;
  const inner = (part.column ?? []).flatMap(({ x }) => x).filter((x) => x > left && x < right);
  if (!shift) box = box.with(0, Math.min(box[0], ...inner.map((x) => x - SMALLEST_BOX))).with(2, Math.max(box[2], ...inner.map((x) => x + SMALLEST_BOX)));
  const placed = (x) => (x <= left ? box[0] : x >= right ? box[2] : x + shift);
  for (const column of part.column ?? []) column.x = column.x.map(placed);
  part.box = box;
}

export function movedBox(box, step) {
  const within = step.map((by, axis) => clamp(by, -box[axis], picture.size[axis] - box[axis + 2]));
  return box.map((side, at) => side + within[at % 2]);
}

// A column is split at x. Where there is none, the gap becomes one.
export function splitColumn(table, x) {
  const edges = [table.box[0], table.box[2], ...table.column.flatMap((column) => column.x)];
  const [left, right] = [Math.max(...edges.filter((edge) => edge <= x)), Math.min(...edges.filter((edge) => edge > x))];
  if (Math.min(x - left, right - x) < SMALLEST_BOX || !Number.isFinite(left + right)) return;
  change(() => {
    const split = table.column.find((column) => column.x[0] <= x && x < column.x[1]);
    table.column.push({ name: freeName("column", table.column), x: split ? [x, split.x[1]] : [left, right] });
    if (split) split.x[1] = x;
    table.column.sort((a, b) => a.x[0] - b.x[0]);
  });
  select(table);
}

function isPattern(pattern) {
  try {
    // Python alone has these flags and this way to name a group.
    return Boolean(new RegExp(pattern.replace(/\(\?[aimsux]+\)/g, "").replace(/\(\?(P<\w+>|[aimsux-]+:)/g, "(")));
  } catch {
    return false;
  }
}

function misplaced(table, column) {
  const columns = onAllPages("table").filter(({ name }) => name === table.name).flatMap((one) => one.column);
  const twin = columns.find(({ name }) => name !== column.name && heading(String(name ?? "")) === heading(String(column.name ?? "")));
  if (twin) return `The columns ${column.name} and ${twin.name} differ only in spelling. Give them one name.`;
  return (column.x[0] < table.box[0] - 2 || column.x[1] > table.box[2] + 2) && `${column.name} lies outside its table. Move it.`;
}

function faultOf(entry, siblings, size) {
  const [name, sides] = [heading(String(entry.name ?? "")), entry.box ?? entry.x];
  const half = sides.length / 2;
  if (!name) return "A box has no name. Give it one.";
  if (siblings && OWN_COLUMNS.includes(name)) return `The spreadsheet needs the name ${entry.name} for itself. Choose another.`;
  if (siblings?.some((other) => other !== entry && heading(String(other.name ?? "")) === name)) return `The name ${entry.name} is used twice. Rename one.`;
  if (sides.slice(half).some((end, at) => end - sides[at] < 4)) return `${entry.name} has no room. Make it larger, or remove it.`;
  if (entry.box?.some((side, at) => side < 0 || side > size[at % 2])) return `${entry.name} lies off the image. Move it.`;
  if (entry.comb > (sides[half] - sides[0]) / 4) return `${entry.name} has no room for ${entry.comb} characters. Give the number of its printed boxes.`;
  if (entry.running_text && !(entry.language || entry.lexicon || entry.language_model)) return `${entry.name} needs a language, a list or a language model. Type one in, or choose any text.`;
  if (entry.language && entry.lexicon) return `${entry.name} has both a language and a list. Empty one.`;
  if (entry.pattern && !isPattern(entry.pattern)) return `The pattern of ${entry.name} is no regular expression. Check its brackets.`;
  if (entry.pattern && entry.pattern.includes("{lexicon}") !== Boolean(entry.lexicon || entry.language)) return `${entry.name} needs both a list and {lexicon} in its pattern, or neither.`;
  const key = kindOf(entry);
  return entry[key] === "" && `${entry.name} needs its ${key}. Type it in, or choose any text.`;
}

function faultOfTable({ name, box, rows, column }) {
  const xs = column.map(({ x }) => x).toSorted((a, b) => a[0] - b[0]);
  const overlaps = ([left, right], [start, end]) => Math.min(right, end) - start > Math.min(right - left, end - start) / 2;
  if (rows > (box[3] - box[1]) / 4) return `${name} has no room for ${rows} rows. Give fewer.`;
  if (!rows && column.every(({ tick }) => tick)) return `${name} has only ticks, from which no rows can be found. Give its rows.`;
  return xs.slice(1).some((x, at) => overlaps(xs[at], x)) && `Two columns of ${name} overlap. Move their edges.`;
}

function faultsOn(page, size) {
  const ofChoice = (part) => page.field.filter(({ choice }) => choice === part.choice);
  const choices = pages.flatMap((own) => [...new Set(own.field.map(({ choice }) => choice))].filter(Boolean).map((name) => ({ name, x: [0, SMALLEST_BOX], own })));
  const answers = [...onAllPages("field").filter(({ choice }) => !choice), ...choices];
  return [
    ...page.field.map((part) => [part, faultOf(part, part.choice ? ofChoice(part) : answers, size)]),
    ...page.field.map((part) => [part, part.choice && faultOf(choices.find(({ name, own }) => own === page && name === part.choice), answers)]),
    ...page.table.map((part) => [part, faultOf(part, null, size) || faultOfTable(part)]),
    ...page.table.flatMap((part) => part.column.map((column) => [part, faultOf(column, part.column) || misplaced(part, column)])),
    [null, !pages.flatMap((one) => allParts(one)).length && "Draw a field or a table first."],
    [null, !page.image && "Name the form's image."],
  ];
}

// The first part that could not be read as it is, why, and on which page.
export const firstFault = () => pages.flatMap((page, at) => faultsOn(page, sheet.pictures[at].size).map((one) => [...one, at])).find(([, fault]) => fault);
