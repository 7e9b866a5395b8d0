// One place at a time: the next doubtful one, or any words that a person picks.

import { goBack, keep, memory, open, run, show, views, visit } from "./app.js";
import { $, count, element, listPieces, loadScan, noScan, quoted, say, several, typedText } from "./dom.js";
import { save, saveLines, takeBack, undo } from "./saving.js";
import { call, progress } from "./server.js";

const percent = (probability) => `${Math.round(100 * probability)}%`;
let place = null;
let decidesAll = false;

export function showPlace(found) {
  stopTyping();
  if (!(place = found)) return showDone();
  const { line, start, end, error_probability: probability } = place;
  show({ view: "place", line: line.id, start, end }, { ...place, line: line.number });
  $("context").replaceChildren(...place.lines.map(showLine));
  $("context").scrollTop = $("context").querySelector("mark").offsetTop - $("context").clientHeight / 2;
  $("probability").textContent =
    probability !== null ? `${percent(probability)} likely to be wrong.`
    : line.checks.length ? "This line is checked." : place.decisions.length ? "This was decided." : "";
  showScan();
  $("choices").replaceChildren(...listChoices().map(toButton));
  $("examples").replaceChildren(
    ...place.examples.map(({ left, text, right, direction }) => element("p", { dir: direction }, left, element("mark", {}, text), right)),
  );
  $("alike").hidden = !place.like_cases;
  $("take-back").hidden = !listTakeable().length;
  $("return").hidden = !memory.trail.length;
  $("skip").hidden = memory.trail.length > 0;
  setAll(false);
}

function showDone() {
  show({ view: "done" });
  $("done-title").textContent = progress.files_to_come ? "The next file is being corrected." : "No doubtful place is left.";
}

function showLine(line) {
  const pieces = listPieces(line);
  if (line.id === place.line.id) {
    const [first, last] = findChosen().map((index) => 2 * index + 1);
    pieces.splice(first, 0, element("mark", {}, ...pieces.splice(first, last + 1 - first)));
  }
  const shown = element("p", { dir: line.direction, className: line.id === place.line.id ? "current" : "", dataset: { line: line.id } });
  for (const piece of pieces) shown.append(piece);
  return shown;
}

// The indexes of the place's first and last word.
function findChosen() {
  const { words } = place.line;
  return [words.findIndex((word) => word.start === place.start), words.findLastIndex((word) => word.end === place.end)];
}

function showScan() {
  const explain = (reason) => {
    Object.assign($("no-scan"), { textContent: reason, hidden: !reason });
    $("scan-frame").hidden = Boolean(reason) || !place.has_scan;
  };
  explain(noScan(place.scan_problem));
  // Hidden until it has loaded, so that the last place's scan is never beside this one's text.
  $("scan").hidden = true;
  if (place.has_scan) loadScan($("scan"), `scan/${place.line.id}/${place.start}/${place.end}`, explain);
}

function listChoices() {
  const { ocr, text, candidates } = place;
  const toChoice = ([other, probability], index) => ({
    key: `${index + 1}`, text: other, note: probability === null ? "the model's" : percent(probability),
  });
  return [
    { key: "Enter", text, note: text === ocr ? "keep" : "accept" },
    ...(text === ocr ? [] : [{ key: "r", text: ocr, note: "reject: keep the OCR" }]),
    ...candidates.map(toChoice),
  ];
}

function toButton({ key, text, note }) {
  const word = text ? element("bdi", { className: "text", translate: false }, text) : element("i", {}, "delete");
  return element("button", { dataset: { key } }, element("kbd", {}, key === "r" ? "R" : key), word, element("small", {}, note));
}

const listTakeable = () => (place.decisions.length ? place.decisions : place.line.checks);

function setAll(all) {
  const cases = place.like_cases === 1 ? "the 1 like case" : `the ${count(place.like_cases)} like cases`;
  decidesAll = all && place.like_cases > 0;
  $("all").ariaPressed = decidesAll;
  $("all-label").textContent = decidesAll ? `Your choice will also decide ${cases}` : `Also decide ${cases}`;
}

// After a detour to other words, the person goes on where they were.
const goOn = () => (memory.trail.length ? goBack() : open({ view: "done" }));

async function finish(saving) {
  const { isSaved, lines, unsaved } = await saving;
  if (isSaved) return goOn();
  if (!lines.length) return;
  await open(memory.spot);
  if (typeof unsaved?.[place.line.id] === "string") startTyping({ what: "line", value: unsaved[place.line.id] });
}

function decide(text) {
  const { line, start, end, ocr } = place;
  const describe = ({ entries, left }) => {
    const cases = decidesAll && entries.length > 1 ? `, in ${count(entries.length)} places` : "";
    return `${quoted(ocr)} ${text === ocr ? "is kept" : `reads ${quoted(text)}`}${cases}${left ? `; left to decide singly: ${several(left, "like case")}` : ""}`;
  };
  return finish(save("decide", { line: line.id, version: line.version, start, end, text, like_cases: decidesAll }, describe));
}

// `seen` is the place as it was when the typing began, so that a change by another tab is noticed even after a reload.
export function startTyping({ what, value = what === "line" ? place.line.text : place.text, seen = place }) {
  place = seen;
  if (what === "line") setAll(false);
  memory.typing = { what, value, seen };
  keep();
  [$("typing").hidden, $("choices").hidden, $("place-keys").hidden] = [false, true, true];
  $("typing-label").textContent =
    what === "line" ? "Only the words that you change are saved." : "Type what the page says. An empty text deletes it.";
  Object.assign($("typed"), { dir: place.line.direction, value }).focus();
  if (what === "word" && value === place.text) $("typed").select();
}

function stopTyping() {
  memory.typing = null;
  keep();
  [$("typing").hidden, $("choices").hidden, $("place-keys").hidden] = [true, false, false];
  document.activeElement?.blur();
}

function saveTyped() {
  const { line, text } = place;
  if (memory.typing.what === "word") return decide(typedText($("typed").value, text));
  return finish(saveLines([{ line, text: typedText($("typed").value, line.text) }], false));
}

// The first step away from a doubtful place is a detour, and further steps stay within it.
function pick(line, start, end) {
  const spot = { view: "place", line, start, end };
  return memory.trail.length ? open(spot) : visit(spot);
}

function step(forwards, extend) {
  const { line } = place;
  const [first, last] = findChosen();
  const word = line.words[forwards ? last + 1 : first - 1];
  if (!word) return extend ? say("A place cannot go beyond its line.") : stepToLine(forwards);
  if (!extend) return pick(line.id, word.start, word.end);
  return open({ view: "place", line: line.id, start: Math.min(word.start, place.start), end: Math.max(word.end, place.end) });
}

function stepToLine(forwards) {
  const line = place.lines[place.lines.findIndex(({ id }) => id === place.line.id) + (forwards ? 1 : -1)];
  const word = line?.words.at(forwards ? 0 : -1);
  return word && pick(line.id, word.start, word.end);
}

const always = { u: undo, h: () => visit({ view: "history" }) };

views.place = {
  async open({ line, start, end }, { isReturn = false } = {}) {
    const found = await call("place", { line, start, end });
    // A detour may have decided the doubtful place that it began at.
    const isDone = isReturn && !memory.trail.length && found.error_probability === null;
    showPlace(isDone ? await call("next") : found);
  },
  isTyping: () => Boolean(memory.typing),
  actions() {
    const all = { a: () => setAll(!decidesAll && memory.typing?.what !== "line") };
    if (memory.typing) return { Enter: saveTyped, Escape: stopTyping, ...all };
    const { line } = place;
    const rightwards = line.direction === "ltr";
    const stay = async (result) => (await result) && open(memory.spot);
    return {
      ...always,
      ...all,
      r: () => decide(place.ocr),
      ...Object.fromEntries(listChoices().map(({ key, text }) => [key, () => decide(text)])),
      e: () => startTyping({ what: "word" }),
      l: () => startTyping({ what: "line" }),
      c: () => finish(saveLines([{ line, text: line.text }], true)),
      t: () => listTakeable().length && stay(takeBack(listTakeable(), place.decisions.length ? quoted(place.text) : "the check")),
      s: async () => (memory.trail.length ? goBack() : showPlace(await call("next", { skip: true }))),
      p: () => (memory.trail.at(-1)?.view === "page" ? goBack() : visit({ view: "page", line: line.id })),
      w: () => step(true, true),
      Escape: () => memory.trail.length && goBack(),
      ArrowRight: () => step(rightwards, false),
      ArrowLeft: () => step(!rightwards, false),
      "Shift+ArrowRight": () => step(rightwards, true),
      "Shift+ArrowLeft": () => step(!rightwards, true),
      ArrowDown: () => stepToLine(true),
      ArrowUp: () => stepToLine(false),
    };
  },
};

views.done = {
  async open() {
    memory.trail = [];
    showPlace(await call("next"));
  },
  actions: () => ({ ...always, p: () => visit({ view: "page", number: 0 }) }),
};

$("context").addEventListener("click", (event) => {
  const selection = getSelection();
  const line = event.target.closest("[data-line]");
  if (!line || memory.typing) return;
  const words = [...line.querySelectorAll("[data-start]")];
  const isSelected = (word) => !selection.isCollapsed && word.firstChild && selection.containsNode(word.firstChild, true);
  const picked = words.filter((word) => word === event.target || (!event.shiftKey && isSelected(word)));
  const edges = picked.flatMap(({ dataset }) => [+dataset.start, +dataset.end]);
  if (!edges.length) return;
  if (event.shiftKey && +line.dataset.line === place.line.id) edges.push(place.start, place.end);
  selection.removeAllRanges();
  const [id, start, end] = [+line.dataset.line, Math.min(...edges), Math.max(...edges)];
  const isSame = id === place.line.id && start === place.start && end === place.end;
  run(() => (isSame ? startTyping({ what: "word" }) : pick(id, start, end)));
});
$("scan").addEventListener("load", () => ($("scan").hidden = false));
$("typed").addEventListener("input", () => {
  memory.typing.value = $("typed").value;
  keep();
});
