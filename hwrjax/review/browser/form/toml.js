// The form file, and as much of TOML as one needs. forms/form_file.py checks it in full.

import { clamp } from "../elements.js";

const SECTIONS = ["field", "choice", "table"];
const kindIn = (heading) => heading.replace(/^page\./, "");

function tomlValue(value) {
  if (Array.isArray(value)) return `[${value.map(tomlValue).join(", ")}]`;
  if (typeof value === "object") return `{ ${tomlPairs(value).join(", ")} }`;
  // Single quotes leave a pattern's backslashes as they were typed.
  return /^[^'\p{Cc}]*$/u.test(value) && /[\\"]/.test(value) ? `'${value}'` : JSON.stringify(value);
}

function tomlPairs(entry) {
  const given = Object.entries(entry).filter(([key, value]) => key !== "comments" && ![undefined, "", false].includes(value));
  return given.map(([key, value]) => `${/^\w+$/.test(key) ? key : JSON.stringify(key)} = ${tomlValue(value)}`);
}

// On the page, a choice is the ticks that name it.
export function withChoicesAsTicks({ choice, ...content }) {
  const ticks = ({ name, options, most, comments }) => Object.entries(options).map(([option, box]) => ({ name: option, box, tick: true, choice: name, most, comments }));
  return { ...content, field: [...content.field, ...choice.flatMap(ticks)] };
}

function choicesOf(fields) {
  const ticks = fields.filter((one) => one.choice);
  return [...new Set(ticks.map((one) => one.choice))].map((name) => {
    const own = ticks.filter((one) => one.choice === name);
    return { name, options: Object.fromEntries(own.map((one) => [one.name, one.box])), most: own.find((one) => one.most)?.most, comments: own[0].comments };
  });
}

function sectionsOf({ image, field: parts, table, comments = [] }, isOfSeveral) {
  const head = (one, kind) => [...(one.comments ?? []), `[[${isOfSeveral ? "page." : ""}${kind}]]`];
  const [field, choice] = [parts.filter((one) => !one.choice).map((one) => ({ ...one, most: undefined })), choicesOf(parts)];
  const tableLines = ({ column, ...rest }) => [...tomlPairs(rest), "column = [", ...column.map((one) => `  ${tomlValue(one)},`), "]"];
  return [
    [...comments, ...(isOfSeveral ? ["[[page]]"] : []), ...tomlPairs({ image })],
    ...field.map((one) => [...head(one, "field"), ...tomlPairs(one)]),
    ...choice.map((one) => [...head(one, "choice"), ...tomlPairs(one)]),
    ...table.map((one) => [...head(one, "table"), ...tableLines(one)]),
  ];
}

export const asToml = (pages) => pages.flatMap((page) => sectionsOf(page, pages.length > 1)).map((lines) => `${lines.join("\n")}\n`).join("\n");

const tokensOf = (text) => [...text.matchAll(/#.*|'''[^]*?'''|"""[^]*?"""|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|[\w+.-]+|\S/g)];

// Each comment goes to the section that it stands in, or that it stands just above.
export function withComments(pages, text) {
  const tokens = tokensOf(text);
  const waiting = Object.fromEntries(SECTIONS.map((kind) => [kind, pages.flatMap((page) => page[kind])]));
  waiting.page = [...pages];
  let [owner, above] = [pages[0], []];
  const give = (comments) => comments.length && (owner.comments = [...(owner.comments ?? []), ...comments]);
  tokens.forEach(({ 0: token, index }, at) => {
    const startsLine = !at || /[\r\n]/.test(text.slice(tokens[at - 1].index + tokens[at - 1][0].length, index));
    if (token[0] === "#") return startsLine ? above.push(token) : give([token]);
    if (token === "[" && tokens[at + 1]?.[0] === "[") owner = waiting[kindIn(tokens[at + 2]?.[0] ?? "")]?.shift() ?? owner;
    give(above.splice(0));
  });
  give(above);
  return pages;
}

export function parsedToml(text) {
  const tokens = tokensOf(text).filter(([token]) => token[0] !== "#");
  let at = 0;
  const fail = () => {
    const { index } = tokens[clamp(at - 1, 0, tokens.length - 1)];
    throw new Error(`cannot be read at line ${text.slice(0, index).split(/\r\n?|\n/).length}. Give it to hwrjax form, which says why`);
  };
  const next = () => tokens[at++]?.[0] ?? fail();
  const takes = (token) => tokens[at]?.[0] === token && ++at;
  const needs = (token) => next() === token || fail();
  const until = (end, read) => {
    const items = [];
    while (!takes(end)) {
      items.push(read());
      if (tokens[at]?.[0] !== end) needs(",");
    }
    return items;
  };
  const pair = () => {
    const key = next().replace(/^["'](.*)["']$/, "$1");
    needs("=");
    return [key, value()];
  };
  const value = () => {
    const token = next();
    if (token === "[") return until("]", value);
    if (token === "{") return Object.fromEntries(until("}", pair));
    const [, quotes, inner] = token.match(/^('''|"""|'|")\n?([^]*)\1$/) ?? [];
    if (quotes?.[0] === "'") return inner;
    try {
      return JSON.parse(quotes ? `"${inner}"` : token.replace(/^\+|_/g, ""));
    } catch {
      return fail();
    }
  };
  const content = {};
  let section = content;
  while (at < tokens.length) {
    if (!takes("[")) {
      Object.assign(section, Object.fromEntries([pair()]));
      continue;
    }
    needs("[");
    const name = next();
    const [kind, page] = [kindIn(name), (name.startsWith("page.") ? content.page?.at(-1) : content) ?? fail()];
    const table = kind === "table.column" && page.table?.at(-1);
    const list = table ? (table.column ??= []) : name === "page" || SECTIONS.includes(kind) ? (page[kind] ??= []) : fail();
    list.push((section = {}));
    needs("]");
    needs("]");
  }
  return content;
}
