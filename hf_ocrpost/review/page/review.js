"use strict";
// The collection's text enters the page only as text nodes and values, never as markup.

const $ = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en");
const percent = (probability) => `${Math.round(100 * probability)}%`;
const quoted = (text) => (text ? `“\u2068${text}\u2069”` : "nothing");
const CONFLICT = 409;
const EXAMPLE_CONTEXT = 40;

// A copied tab copies its storage, so a tab's name lives only as long as its script.
const tab = crypto.randomUUID();
const state = { view: null, place: null, page: null, row: 0, typing: null, all: false, mayDiscard: false, pages: 0 };
const saved = JSON.parse(sessionStorage.getItem(location.pathname) ?? "[]");

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function say(message, failed = false) {
  $("status").textContent = message;
  $("status").className = failed ? "failed" : "";
}

async function call(name, body) {
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  const response = await fetch(`api/${name}`, request).catch(() => {
    throw new Error("Not saved: the review has stopped. Run the same command again, and open its new address.");
  });
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status });
  const answer = await response.json();
  showProgress(answer.progress);
  return answer;
}

// A key that is pressed before the next place is on the screen must not decide that place.
async function run(task) {
  if (document.body.ariaBusy === "true") return;
  document.body.ariaBusy = "true";
  try {
    await task();
  } catch (error) {
    say(error.message, true);
    if (error.status === CONFLICT) await reload().catch((next) => say(next.message, true));
  } finally {
    document.body.ariaBusy = "false";
  }
}

function reload() {
  return state.view === "page" ? openPage(state.page.number, { keepTyped: true }) : next({ prefer: state.place?.id });
}

function showProgress({ places, decided, lines, checked, pages, warning }) {
  Object.assign($("bar"), { max: places || 1, value: places ? decided : 1 });
  $("progress").textContent =
    `${count(decided)} of ${count(places)} places decided · ${count(checked)} of ${count(lines)} lines checked`;
  Object.assign($("warning"), { textContent: warning ?? "", hidden: !warning });
  state.pages = pages;
}

function show(view) {
  state.view = view;
  for (const id of ["place", "done", "page"]) $(id).hidden = id !== view;
}

function remember(action, message) {
  saved.push({ action, place: state.place?.id, message });
  sessionStorage.setItem(location.pathname, JSON.stringify(saved.slice(-1000)));
  say(`Saved: ${message}.`);
}

// Places

async function next(wishes = {}) {
  const { place } = await call("next", { tab, ...wishes });
  state.place = place;
  stopTyping();
  show(place ? "place" : "done");
  if (place) showPlace(place);
}

function lineWithMark({ direction, left, right }, word, className = "") {
  return element("p", { dir: direction, className }, left, element("mark", {}, word), right);
}

function showPlace(place) {
  const plain = (line) => element("p", { dir: line.direction }, line.text);
  const current = lineWithMark(place.line, place.proposed, "current");
  $("where").textContent = `${place.file}, line ${place.line.number}`;
  $("probability").textContent = `${percent(place.error_probability)} likely to be wrong`;
  $("context").replaceChildren(...place.above.map(plain), current, ...place.below.map(plain));
  $("context").scrollTop = current.querySelector("mark").offsetTop - $("context").clientHeight / 2;
  $("scan-frame").hidden = !place.has_scan;
  // Hidden until it has loaded, so that the last place's scan is never beside this one's text.
  $("scan").hidden = $("no-scan").hidden = true;
  if (place.has_scan) $("scan").src = `scan/${place.line.id}/${place.id}`;
  $("choices").replaceChildren(...listChoices(place).map(choiceButton));
  const shorten = (line) => ({
    ...line, left: line.left.slice(-EXAMPLE_CONTEXT), right: line.right.slice(0, EXAMPLE_CONTEXT),
  });
  $("examples").replaceChildren(...place.examples.map((line) => lineWithMark(shorten(line), place.proposed)));
  $("alike").hidden = !place.like_cases;
  setAll(false);
}

function listChoices({ ocr, proposed, candidates }) {
  return [
    { key: "Enter", text: proposed, note: proposed === ocr ? "keep" : "accept" },
    ...(proposed === ocr ? [] : [{ key: "r", text: ocr, note: "reject: keep the OCR" }]),
    ...candidates.map(([text, probability], index) => ({ key: `${index + 1}`, text, note: percent(probability) })),
  ];
}

function choiceButton({ key, text, note }) {
  const word = text ? element("bdi", { className: "text", translate: false }, text) : element("i", {}, "delete");
  const button = element("button", {}, element("kbd", {}, key === "r" ? "R" : key), word, element("small", {}, note));
  button.dataset.key = key;
  return button;
}

function setAll(all) {
  const others = state.place.like_cases;
  const cases = others === 1 ? "the 1 like case" : `the ${count(others)} like cases`;
  state.all = all && others > 0;
  $("all").ariaPressed = state.all;
  $("all-label").textContent = state.all ? `Your choice will also decide ${cases}` : `Also decide ${cases}`;
}

async function decide(text) {
  const answer = await call("decide", { place: state.place.id, text, like_cases: state.all });
  const places = answer.count > 1 ? `, in ${count(answer.count)} places` : "";
  remember(answer.action, `${quoted(state.place.ocr)} reads ${quoted(text)}${places}`);
  await next();
}

async function undo() {
  const last = saved.at(-1);
  if (!last) return say("This tab has nothing to undo.");
  try {
    await call("undo", { action: last.action });
    say(`Undone: ${last.message}.`);
  } catch (error) {
    if (error.status !== CONFLICT) throw error;
    say(error.message, true);
  }
  saved.pop();
  sessionStorage.setItem(location.pathname, JSON.stringify(saved.slice(-1000)));
  await next({ prefer: last.place });
}

// A text area turns every line end into "\n".
function typedText(field, original) {
  if (field.value === original.replace(/\r\n?/g, "\n")) return original;
  return original.includes("\r\n") ? field.value.replaceAll("\n", "\r\n") : field.value;
}

function startTyping(what) {
  const { line, proposed } = state.place;
  if (what === "line") setAll(false);
  state.typing = what;
  $("typing").hidden = false;
  $("choices").hidden = true;
  $("typing-label").textContent =
    what === "line" ? "Make the whole line right. It is then marked as checked." : "Type what the page says.";
  Object.assign($("typed"), { dir: line.direction, value: what === "line" ? line.text : proposed }).focus();
  if (what === "word") $("typed").select();
}

function stopTyping() {
  state.typing = null;
  $("typing").hidden = true;
  $("choices").hidden = false;
  document.activeElement?.blur();
}

async function saveTyped() {
  const { line, proposed } = state.place;
  if (state.typing === "word") return decide(typedText($("typed"), proposed));
  await check([[line, $("typed")]]);
  await next();
}

async function check(pairs) {
  const lines = pairs.map(([line, field]) => ({ id: line.id, seen: line.text, text: typedText(field, line.text) }));
  const { action } = await call("check", { lines });
  remember(action, pairs.length > 1 ? `${pairs.length} lines checked` : `line ${pairs[0][0].number} checked`);
}

// Pages

const fields = () => [...$("lines").querySelectorAll("textarea")];
const rows = () => fields().map((field, index) => [state.page.lines[index], field]);
const unsaved = () => (state.view === "page" ? rows().filter(([line, field]) => typedText(field, line.text) !== line.text) : []);

async function openPage(number, { line = null, keepTyped = false, except = [] } = {}) {
  const typed = new Map(keepTyped ? unsaved().map(([old, field]) => [old.id, [old.text, field.value]]) : []);
  const { page } = await call("page", { number });
  const isSame = state.view === "page" && state.page.number === number;
  state.page = page;
  state.mayDiscard = false;
  $("page-file").textContent = page.file;
  Object.assign($("page-number"), { value: number + 1, max: state.pages });
  $("pages").textContent = count(state.pages);
  if (!isSame) $("lines").replaceChildren(...page.lines.map((each, index) => makeRow(each, index, page.has_scan)));
  for (const [each, field] of rows()) {
    const [before, value] = typed.get(each.id) ?? [];
    field.value = before === each.text && !except.includes(each.id) ? value : each.text;
    field.parentElement.classList.toggle("checked", each.checked);
    field.nextElementSibling.replaceChildren(...each.doubtful.map((word) => element("mark", { dir: "auto" }, word)));
  }
  show("page");
  focusRow(isSame ? state.row : page.lines.findIndex((each) => (line ? each.id === line : !each.checked)));
}

function makeRow(line, index, hasScan) {
  const id = `line-${line.id}`;
  const scan = { loading: "lazy", className: line.direction, alt: "", src: `scan/${line.id}` };
  const field = { id, className: "text", rows: 1, spellcheck: false, dir: line.direction };
  return element(
    "div", { className: "row" },
    ...(hasScan ? [element("img", scan)] : []),
    element("label", { htmlFor: id }, `${line.number}`),
    element("textarea", { ...field, onfocus: () => (state.row = index), oninput: () => (state.mayDiscard = false) }),
    element("small", { dir: line.direction }),
  );
}

function focusRow(index) {
  state.row = Math.min(Math.max(index, 0), state.page.lines.length - 1);
  fields()[state.row].focus();
}

async function checkRows(chosen) {
  await check(chosen);
  state.row += 1;
  await openPage(state.page.number, { keepTyped: true, except: chosen.map(([line]) => line.id) });
}

function leavePage(leave) {
  if (state.mayDiscard || !unsaved().length) return leave();
  state.mayDiscard = true;
  say(`Line ${unsaved()[0][0].number} is changed but not saved. Do the same again to discard the change.`, true);
}

function turnTo(number) {
  if (Number.isInteger(number) && number >= 0 && number < state.pages) return leavePage(() => openPage(number));
  say(`The pages go from 1 to ${count(state.pages)}.`);
}

// Keys. Every button stands for one.

function listActions() {
  if (state.view === "page") {
    if (document.activeElement === $("page-number")) {
      return { Enter: () => turnTo($("page-number").value - 1), Escape: () => focusRow(state.row) };
    }
    return {
      Enter: () => checkRows([rows()[state.row]]),
      "Ctrl+Enter": () => checkRows(rows()),
      ArrowUp: () => focusRow(state.row - 1),
      ArrowDown: () => focusRow(state.row + 1),
      PageUp: () => turnTo(state.page.number - 1),
      PageDown: () => turnTo(state.page.number + 1),
      Escape: () => leavePage(() => next({ prefer: state.place?.id })),
    };
  }
  if (state.typing) return { Enter: saveTyped, Escape: stopTyping };
  const { place } = state;
  const always = { u: undo, p: () => openPage(place?.page ?? state.page?.number ?? 0, { line: place?.line.id }) };
  if (!place) return always;
  return {
    ...always,
    r: () => decide(place.ocr),
    ...Object.fromEntries(listChoices(place).map(({ key, text }) => [key, () => decide(text)])),
    e: () => startTyping("word"),
    l: () => startTyping("line"),
    a: () => setAll(!state.all),
    s: () => next({ skip: place.id }),
  };
}

// On a keyboard without Latin letters, or with its digits under Shift, a key goes by its position.
function keyName(event) {
  if (event.altKey || event.isComposing) return null;
  if (event.ctrlKey || event.metaKey) return `Ctrl+${event.key}`;
  if (/^[a-z0-9]$/i.test(event.key)) return event.key.toLowerCase();
  return /^(?:Key|Digit)(.)$/.exec(event.code)?.[1].toLowerCase() ?? event.key;
}

document.addEventListener("keydown", (event) => {
  const key = keyName(event);
  const action = listActions()[key];
  if (!action || (key === "Enter" && event.target.closest("button"))) return;
  event.preventDefault();
  if (!event.repeat || key.startsWith("Arrow")) run(action);
});

document.addEventListener("click", (event) => {
  const button = event.target.closest("button[data-key]");
  if (!button || event.detail > 1) return;
  if (state.typing && button.dataset.key !== "Escape") {
    if (button.dataset.key === "a") return state.typing === "word" && setAll(!state.all);
    stopTyping();
  }
  button.blur();
  const action = listActions()[button.dataset.key];
  if (action) run(action);
});

$("typing").addEventListener("submit", (event) => {
  event.preventDefault();
  run(saveTyped);
});
$("scan").addEventListener("load", () => ($("scan").hidden = false));
$("scan").addEventListener("error", () => ($("no-scan").hidden = false));
window.addEventListener("beforeunload", (event) => unsaved().length && event.preventDefault());
run(next);
