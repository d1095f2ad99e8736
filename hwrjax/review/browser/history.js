// Every change goes through `change`, which saves it and lets it be undone.

import { tell } from "./elements.js";
import { current, showWork } from "./list.js";
import { save } from "./storage.js";
import { edited, textOf } from "./work.js";

const MOST_STEPS = 1000;
export let undone = [];
export let done = [];
let exportedAt = 0;

export const noteExport = () => (exportedAt = Date.now());

const snapshot = (sheet) => ({ sheet, lines: sheet.lines.map((line) => [line, { ...line }]) });
const stepFor = (changed, line) => ({ snapshots: changed.map(snapshot), line });

// Changes of one line with the same `run` are undone together, as the letters of a word are.
export function change(changed, act, run) {
  const last = done.at(-1);
  if (!run || undone.length || last?.run !== run || last.line !== current) {
    done.push({ ...stepFor(changed, current), run });
  }
  if (done.length > MOST_STEPS) done.shift();
  undone = [];
  tell("");
  const result = act();
  changed.forEach(save);
  return result;
}

function travel(from, to) {
  const step = from.pop();
  if (!step) return;
  const changed = step.snapshots.map(({ sheet }) => sheet);
  to.push(stepFor(changed, changed.includes(current?.sheet) && !step.run ? current : step.line));
  tell("");
  for (const { sheet, lines } of step.snapshots) {
    sheet.lines = lines.map(([line, fields]) => Object.assign(line, fields, { edit: broughtBack(fields, line.edit) }));
    save(sheet);
  }
  showWork(step.line?.sheet.lines.includes(step.line) ? step.line : changed[0].lines[0]);
}

// The edit with which a line returns to an earlier state. It must overrule what was exported since.
export function broughtBack(earlier, replaced) {
  if (earlier.edit === replaced) return replaced;
  if (earlier.edit) return { ...earlier.edit, time: Date.now() };
  return replaced?.time <= exportedAt ? edited(textOf(earlier) || null, false) : null;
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
