// A whole page. What is typed stays a draft, with the line that it was typed over, until it is saved or discarded.

import { goBack, keep, memory, open, run, show, views, visit } from "./app.js";
import { $, ask, asTyped, count, element, listPieces, loadScan, measureCommon, noScan, say, typedText } from "./dom.js";
import { saveLines, takeBack, undo } from "./saving.js";
import { call, progress } from "./server.js";

let page = null;
// Each has its `line`, and its elements.
let rows = [];
let current = null;

const draftOf = (row) => memory.drafts[row.line.id];
const toTyped = (row) => draftOf(row) ?? { line: row.line, text: row.line.text };

export function showPage(found) {
  if (found.lines[0].id !== page?.lines[0].id) {
    rows = found.lines.map((line) => makeRow(line, found.has_scan));
    $("lines").replaceChildren(...rows.map((row) => row.element));
  }
  page = found;
  show({ view: "page", line: page.line }, { ...page, line: null });
  $("no-scans").textContent = noScan(page.scan_problem);
  update(page.lines);
  moveTo(rows.find((row) => row.line.id === page.line));
}

function makeRow(line, hasScan) {
  const [id, dir] = [`line-${line.id}`, line.direction];
  const row = {
    line,
    marks: element("p", { className: "text", dir, ariaHidden: true }),
    field: element("textarea", { id, className: "text", dir, spellcheck: false, autocapitalize: "off", enterKeyHint: "done" }),
    tick: element("button", { ariaLabel: `Line ${line.number} is right`, onclick: () => run(() => toggle(row)) }, "\u2713"),
  };
  row.field.setAttribute("autocorrect", "off");
  row.field.onfocus = () => select(row);
  row.field.oninput = () => setDraft(row, toTyped(row).line, typedText(row.field.value, toTyped(row).line.text));
  const field = element("div", { className: "field" }, row.marks, row.field);
  row.element = element("div", { className: "row" }, element("label", { htmlFor: id }, `${line.number}`), field, row.tick);
  if (hasScan) {
    const scan = element("img", { loading: "lazy", className: dir, alt: "" });
    loadScan(scan, `scan/${line.id}`, (reason) => scan.replaceWith(element("small", {}, reason)));
    row.element.prepend(scan);
  }
  return row;
}

function setDraft(row, line, text) {
  if (text === line.text) delete memory.drafts[line.id];
  else memory.drafts[line.id] = { line, text };
  keep();
  draw(row);
}

function update(lines) {
  const byId = new Map(lines.map((line) => [line.id, line]));
  for (const row of rows.filter(({ line }) => byId.has(line.id))) {
    row.line = byId.get(row.line.id);
    draw(row);
  }
}

function draw(row) {
  const { line, text } = toTyped(row);
  // Setting it would end an input method's composition, and move the caret.
  if (row.field.value !== asTyped(text)) row.field.value = text;
  row.marks.replaceChildren();
  for (const piece of listPieces(text === line.text ? line : withoutChanged(line, text))) row.marks.append(piece);
  row.tick.ariaPressed = row.line.checks.length > 0;
  row.element.classList.toggle("checked", row.line.checks.length > 0);
  row.element.classList.toggle("changed", Boolean(draftOf(row)));
  if (row === current) labelEnter();
}

// The line's words before and after the stretch that was typed over.
function withoutChanged(line, text) {
  const [head, tail] = measureCommon(line.text, text);
  const words = [];
  let [position, shown] = [0, 0];
  for (const word of line.words) {
    const at = position + word.gap.length;
    position = at + word.text.length;
    const start = position < head ? at : at > line.text.length - tail ? at + text.length - line.text.length : null;
    if (start === null) continue;
    words.push({ ...word, gap: text.slice(shown, start) });
    shown = start + word.text.length;
  }
  return { words, tail: text.slice(shown) };
}

function labelEnter() {
  $("enter-label").textContent = draftOf(current) ? "Save the changed words" : "This line is right";
}

function select(row) {
  if (row.line.id !== memory.spot.line) call("mark", { line: row.line.id }).catch(() => {});
  current?.element.classList.remove("current");
  (current = row).element.classList.add("current");
  memory.spot = { view: "page", line: row.line.id };
  keep();
  labelEnter();
}

function moveTo(row = current) {
  select(row);
  // On a tablet, the focus would bring up a keyboard that nobody asked for.
  if (!matchMedia("(pointer: coarse)").matches || document.activeElement.matches("textarea")) row.field.focus({ preventScroll: true });
  row.element.scrollIntoView({ block: "nearest" });
}

const moveBy = (steps) => moveTo(rows[rows.indexOf(current) + steps]);

async function saveRows(chosen, check) {
  const sent = new Map(chosen.map((row) => [row.line.id, toTyped(row).text]));
  const { isSaved, lines, unsaved } = await saveLines(chosen.map(toTyped), check);
  for (const line of lines) {
    const row = chosen.find((each) => each.line.id === line.id);
    // Typing may have gone on while the line was being saved.
    const typed = toTyped(row).text;
    row.line = line;
    setDraft(row, line, typed === sent.get(line.id) ? (unsaved?.[line.id] ?? line.text) : typed);
  }
  return isSaved;
}

async function enter() {
  if (draftOf(current)) return saveRows([current], false);
  if (current.line.checks.length || (await saveRows([current], true))) moveBy(1);
}

async function toggle(row) {
  select(row);
  if (!row.line.checks.length) return saveRows([row], true);
  update((await takeBack(row.line.checks, `the check of line ${row.line.number}`))?.lines ?? []);
}

function checkAll() {
  const unchecked = rows.filter((row) => draftOf(row) || !row.line.checks.length);
  return unchecked.length ? saveRows(unchecked, true) : say("All these lines are checked already.");
}

async function openWord() {
  const { selectionStart, selectionEnd } = current.field;
  if (draftOf(current) && !(await saveRows([current], false))) return;
  let position = 0;
  const placed = current.line.words.map((word) => {
    const at = position + asTyped(word.gap).length;
    return { ...word, at, until: (position = at + asTyped(word.text).length) };
  });
  const selected = placed.filter(({ at, until }) => at < selectionEnd && selectionStart < until);
  const words = selected.length ? selected : [placed.find(({ until }) => selectionStart <= until) ?? placed.at(-1)];
  return leave(() => visit({ view: "place", line: current.line.id, start: words[0].start, end: words.at(-1).end }));
}

export async function leave(go) {
  if (memory.typing) return say("Save or cancel what you have typed first.", true);
  const changed = memory.spot.view === "page" ? rows.filter(draftOf) : [];
  if (changed.length) {
    const question = `You have typed in line ${changed.map((row) => row.line.number).join(", ")}, and not saved it.`;
    const answer = await ask(question, { s: "Save the changed words", d: "Discard", Escape: "Stay here" });
    if (answer === "Escape" || (answer === "s" && !(await saveRows(changed, false)))) return;
    for (const row of changed) setDraft(row, row.line, row.line.text);
  }
  return go();
}

async function turnTo(number) {
  if (!(Number.isInteger(number) && number >= 0 && number < progress.pages)) {
    say(`The pages go from 1 to ${count(progress.pages)}.`);
  } else await leave(() => (memory.spot.view === "page" ? open : visit)({ view: "page", number }));
  $("page-number").value = $("page-number").defaultValue;
}

views.page = {
  open: async ({ line, number }) => showPage(await call("page", { line, number })),
  isTyping: () => true,
  // Other tabs' decisions show when this one is looked at again.
  refresh: async () => update((await call("page", { line: current.line.id })).lines),
  actions: ({ isKey }) => ({
    Enter: enter,
    "Shift+Enter": openWord,
    "Ctrl+Enter": checkAll,
    // In a line that is being typed in, the key is the browser's own.
    "Ctrl+z": isKey && draftOf(current) ? null : () => leave(undo),
    ArrowUp: isKey && isWithinLine(-1) ? null : () => moveBy(-1),
    ArrowDown: isKey && isWithinLine(1) ? null : () => moveBy(1),
    PageUp: () => turnTo(page.page - 1),
    PageDown: () => turnTo(page.page + 1),
    History: () => leave(() => visit({ view: "history" })),
    Escape: () => leave(goBack),
  }),
};

// In a line that wraps, the arrows move the caret until it reaches an end.
function isWithinLine(direction) {
  const { field } = current;
  const wraps = field.clientHeight > 2 * parseFloat(getComputedStyle(field).lineHeight);
  return wraps && field.selectionStart !== (direction < 0 ? 0 : field.value.length);
}

// Its arrows fire this at once, and typing does at Enter. The field keeps the focus, so that they can be used again.
$("page-number").addEventListener("change", () =>
  run(async () => {
    const hadFocus = document.activeElement === $("page-number");
    await turnTo($("page-number").value - 1);
    if (hadFocus) $("page-number").focus();
  }),
);

// Enter on the number that is shown already opens that page too.
$("page-number").addEventListener("keydown", ({ key, target }) => {
  if (key === "Enter" && target.value === target.defaultValue) target.dispatchEvent(new Event("change"));
});
