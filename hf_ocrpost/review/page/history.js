// Every decision, the newest first, to search, to open and to take back.

import { goBack, memory, run, show, views, visit } from "./app.js";
import { $, count, element, quoted, say } from "./dom.js";
import { takeBack } from "./saving.js";
import { call } from "./server.js";

const STATES = { "taken back": "taken back", replaced: "replaced by a later one", unplaced: "left out: its line has changed" };
let [earliest, searches] = [null, 0];

async function list({ more = false } = {}) {
  const spot = { view: "history", query: $("query").value, only_unplaced: $("only-unplaced").checked };
  const search = ++searches;
  const { entries, has_more } = await call("history", { ...spot, before: more ? earliest : null });
  if (search !== searches) return null;
  if (!more) $("entries").replaceChildren();
  $("entries").append(...entries.map(toItem));
  earliest = entries.at(-1)?.number;
  [$("more").hidden, $("no-entries").hidden] = [!has_more, $("entries").children.length > 0];
  return spot;
}

function toItem(entry) {
  const { ocr, text, line, state } = entry;
  const facts = [
    line ? `line ${line.number}` : "",
    entry.checked ? "checked" : text === ocr.text ? "kept" : text ? "changed" : "deleted",
    entry.table && `in ${entry.table}`,
    entry.time && new Date(entry.time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }),
  ];
  const old = entry.checked || text === ocr.text ? [] : [element("del", {}, ocr.text), " "];
  const decided = element("ins", { className: entry.checked ? "" : "decided" }, text);
  const where = element("small", {}, element("bdi", {}, entry.file), ...facts.filter(Boolean).map((each) => ` · ${each}`));
  if (state) where.append(" · ", element("b", {}, STATES[state]));
  return element(
    "li", { className: state ? "past" : "" },
    element("div", {}, where, element("p", { className: "text", dir: ocr.direction, translate: false }, ocr.left, ...old, decided, ocr.right)),
    element("div", { className: "actions" }, ...listButtons(entry)),
  );
}

function listButtons({ number, line, start, end, text, checked, state, together }) {
  const button = (label, action) => element("button", { onclick: () => run(action) }, label);
  const remove = (entries, message) => async () => (await takeBack(entries, message)) && list();
  const spot = checked ? { view: "page", line: line?.id } : { view: "place", line: line?.id, start, end };
  const stands = state !== "taken back";
  return [
    line && button("Open", () => visit(spot)),
    stands && button("Take back", remove([number], checked ? "the check" : quoted(text))),
    stands && together.length > 1 && button(`Take back all ${count(together.length)}`, remove(together, `${count(together.length)} that were saved together`)),
  ].filter(Boolean);
}

views.history = {
  async open({ query = "", only_unplaced = false }) {
    [$("query").value, $("only-unplaced").checked] = [query, only_unplaced];
    await list();
    show({ view: "history", query, only_unplaced });
    if (!matchMedia("(pointer: coarse)").matches) $("query").focus();
  },
  isTyping: () => true,
  actions: () => ({ Escape: goBack, More: () => list({ more: true }) }),
};

for (const id of ["query", "only-unplaced"]) {
  $(id).addEventListener("input", async () => {
    const spot = await list().catch((error) => say(error.message, true));
    if (spot && memory.spot.view === "history") show(spot);
  });
}
