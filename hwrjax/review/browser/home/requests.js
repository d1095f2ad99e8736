// Ask the server, and show what it refuses.

import { byId, make } from "../elements.js";

// What was said of a file stays until more files are added.
export const complain = (message, isOfFile) => byId("messages").append(make("li", { className: isOfFile ? "file" : "" }, message));
export const clearComplaints = (all) => byId("messages").replaceChildren(...(all ? [] : byId("messages").querySelectorAll(".file")));

// The response, or null once the person has been told why there is none.
export async function ask(address, query = {}, body = undefined) {
  const options = body === undefined ? {} : { method: "POST", body };
  const response = await fetch(`${address}?${new URLSearchParams(query)}`, options).catch(() => null);
  if (response?.ok) return response;
  complain((await response?.text()) ?? `${query.name ?? "That"} did not arrive. Is hwrjax serve running?`, query.name);
  return null;
}
