// Every change goes through `change`, which saves it and lets it be undone.

const MOST_STEPS = 1000;
let undone = [];
let done = [];
let exportedAt = 0;

const snapshot = (sheet) => ({ sheet, lines: sheet.lines.map((line) => [line, { ...line }]) });
const stepFor = (changed, line) => ({ snapshots: changed.map(snapshot), line });

// Changes of one line with the same `run` are undone together, as the letters of a word are.
function change(changed, act, run) {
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
function broughtBack(earlier, replaced) {
  if (earlier.edit === replaced) return replaced;
  if (earlier.edit) return { ...earlier.edit, time: Date.now() };
  return replaced?.time <= exportedAt ? edited(textOf(earlier) || null, false) : null;
}

const undo = () => travel(done, undone);
const redo = () => travel(undone, done);

function endRun() {
  if (done.length) done.at(-1).run &&= "ended";
}

function forgetHistoryOf(sheet) {
  const isOfOthers = (step) => step.snapshots.every((one) => one.sheet !== sheet);
  [done, undone] = [done.filter(isOfOthers), undone.filter(isOfOthers)];
}
