// Every change goes through `change`, which dates it, saves it and lets it be undone.

import { placeOf } from "./bands.js";
import { tell } from "./elements.js";
import { current, showWork } from "./list.js";
import { editsOf } from "./merging.js";
import { save } from "./storage.js";
import { edited } from "./work.js";

const MOST_STEPS = 1000;
export let undone = [];
export let done = [];

const snapshot = (sheet) => ({ sheet, lines: sheet.lines.map((line) => [line, { ...line }]) });
const stepFor = (changed, line) => ({ snapshots: changed.map(snapshot), line });
const placeOn = ({ band }) => band && placeOf(band);
const layoutOf = (lines) => String(lines.map((line) => [placeOn(line), line.region]));

// What has changed since a snapshot must overrule all that came before, wherever that has gone since.
function date({ sheet, lines }) {
  const before = new Map(lines.map(([, was]) => [placeOn(was), was]));
  const after = new Map(sheet.lines.map((line) => [placeOn(line), line]));
  const time = Math.max(Date.now(), sheet.arranged + 1, ...editsOf(sheet).map(({ edit }) => edit.time + 1), ...lines.map(([, { edit }]) => (edit?.time ?? 0) + 1));
  for (const [place, { band, edit }] of before) {
    const now = after.get(place)?.edit;
    if (!edit || (now && (now.text !== null || edit.text === null))) continue;
    if (!band) sheet.lines[0].edit = edited(null, false);
    else sheet.aside = [{ band, edit: { ...edited(null, false), time, undone: true } }, ...sheet.aside.filter((one) => placeOn(one) !== place)];
  }
  for (const line of sheet.lines) {
    if (line.edit && line.edit !== before.get(placeOn(line))?.edit) line.edit = { ...line.edit, time: time + 1 };
  }
  if (layoutOf(sheet.lines) !== layoutOf(lines.map(([, was]) => was))) sheet.arranged = time;
  save(sheet);
}

// Changes of one line with the same `run` are undone together, as the letters of a word are.
// What was loaded from a file `isDated` already.
export function change(changed, act, run, isDated = false) {
  const [last, step] = [done.at(-1), { ...stepFor(changed, current), run }];
  if (!run || undone.length || last?.run !== run || last.line !== current) done.push(step);
  if (done.length > MOST_STEPS) done.shift();
  undone = [];
  tell("");
  const result = act();
  if (isDated) changed.forEach(save);
  else step.snapshots.forEach(date);
  return result;
}

function travel(from, to) {
  const step = from.pop();
  if (!step) return;
  const changed = step.snapshots.map(({ sheet }) => sheet);
  to.push(stepFor(changed, changed.includes(current?.sheet) && !step.run ? current : step.line));
  tell("");
  for (const { sheet, lines } of step.snapshots) sheet.lines = lines.map(([line, fields]) => Object.assign(line, fields));
  to.at(-1).snapshots.forEach(date);
  showWork(step.line?.sheet.lines.includes(step.line) ? step.line : changed[0].lines[0]);
}

export const undo = () => travel(done, undone);
export const redo = () => travel(undone, done);

export function endRun() {
  if (done.length) done.at(-1).run &&= "ended";
}

export function forgetHistoryOf(sheet) {
  const isOfOthers = (step) => step.snapshots.every((one) => one.sheet !== sheet);
  [done, undone] = [done.filter(isOfOthers), undone.filter(isOfOthers)];
}
