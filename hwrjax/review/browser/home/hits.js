// The search of all pages. Each hit shows its ink and its line, and leads to its page.

import { byId, counted, make, percent } from "../elements.js";
import { ask, clearComplaints } from "./requests.js";

function hit({ page, number, name, text, words, probability }) {
  const [place, at] = [`id=${page}&line=${number}`, text.indexOf(words)];
  const marked = at < 0 ? [text] : [text.slice(0, at), make("mark", { className: "found" }, words), text.slice(at + words.length)];
  return make(
    "a",
    { href: `page?${place}` },
    make("h3", {}, `${name} · ${percent(probability)}`),
    make("img", { loading: "lazy", src: `picture?${place}`, alt: "" }),
    make("div", { className: "reading", dir: "auto" }, ...marked),
  );
}

// The query is in the address, so that going back from a page returns to the hits.
export async function search(query) {
  history.replaceState(null, "", query ? `#${encodeURIComponent(query)}` : ".");
  byId("query").value = query;
  clearComplaints();
  const found = query && (await (await ask("search", { q: query }))?.json());
  [byId("hits").hidden, byId("pages-table").hidden] = [!found, Boolean(found)];
  if (!found) return;
  const { count, hits } = found;
  const summary = count ? counted(count, "line") + (count > hits.length ? `, of which these are the likeliest ${hits.length}` : "") : `“${query}” was not found`;
  const back = make("button", { onclick: () => search("") }, "All pages");
  byId("hits").replaceChildren(make("p", {}, make("span", {}, `${summary}.`), back), ...hits.map(hit));
}
