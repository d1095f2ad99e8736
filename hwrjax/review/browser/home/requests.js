// Ask the server, and show what it refuses.

import { byId, make } from "../elements.js";

export const complain = (message) => byId("messages").append(make("li", {}, message));
export const clearComplaints = () => byId("messages").replaceChildren();

// The response, or null once the person has been told why there is none.
export async function ask(address, query = {}, body = undefined) {
  const options = body === undefined ? {} : { method: "POST", body };
  const response = await fetch(`${address}?${new URLSearchParams(query)}`, options).catch(() => null);
  if (response?.ok) return response;
  complain((await response?.text()) ?? `${query.name ?? "That"} did not arrive. Is hwrjax serve running?`);
  return null;
}
