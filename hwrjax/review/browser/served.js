// Under `hwrjax serve`, the folder holds the work. The browser keeps only what has not reached it yet.

import { byId, warn } from "./elements.js";

const RETRY = 1000;
export const served = JSON.parse(document.querySelector("script.served")?.textContent ?? "null");
let [isWanted, isSending] = [false, false];

const showSaving = (text, className = "") => Object.assign(byId("saved"), { textContent: text, className });
export const isSaving = () => isSending;

async function post(version) {
  const response = await fetch(`work?id=${served.id}`, { method: "POST", body: JSON.stringify(version) });
  if (response.ok) return response.json();
  warn(await response.text());
  throw new Error("refused");
}

// One request at a time, until the folder has all. `saved` gets what the folder then holds.
export async function send(versionOf, saved) {
  isWanted = true;
  if (isSending) return;
  isSending = true;
  showSaving("Saving…");
  while (isWanted) {
    isWanted = false;
    try {
      const whole = await post(versionOf());
      if (!isWanted) saved(whole);
    } catch {
      isWanted = true;
      showSaving("Not saved yet. Is hwrjax serve running?", "warning");
      await new Promise((resolve) => setTimeout(resolve, RETRY));
    }
  }
  isSending = false;
  showSaving("Saved");
}

export const goToPage = (step) => served.neighbours[step] && location.assign(`page?id=${served.neighbours[step]}`);

export function showCollection() {
  for (const part of document.querySelectorAll(".served")) part.hidden = !served;
  for (const part of document.querySelectorAll(".offline")) part.hidden = Boolean(served);
  if (!served) return;
  for (const [id, step] of [["page-before", -1], ["page-after", 1]]) {
    Object.assign(byId(id), { disabled: !served.neighbours[step], onclick: () => goToPage(step) });
  }
}
