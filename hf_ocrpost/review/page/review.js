// Starts the page, and gives keys and buttons to the view that is open. Most buttons stand for a key.

import { isBusy, memory, open, run, views, visit } from "./app.js";
import { $ } from "./dom.js";
import "./history.js";
import { leave, showPage } from "./page.js";
import { showPlace, startTyping } from "./place.js";
import { call, progress } from "./server.js";

const POLL_MILLISECONDS = 2000;
// What a browser gives for a key that an input method has taken. Safari says only this of the Enter that ends a word.
const TAKEN_BY_INPUT_METHOD = 229;

const openView = () => views[memory.spot?.view];

async function start() {
  const { spot, typing } = memory;
  if (spot) {
    await open(spot);
    return typing && startTyping(typing);
  }
  const { page, place } = await call("resume");
  return page ? showPage(page) : showPlace(place);
}

// On a keyboard without Latin letters, or with its digits under Shift, a key goes by its position.
function nameKey(event) {
  if (event.altKey || event.isComposing || event.keyCode === TAKEN_BY_INPUT_METHOD) return null;
  const byPosition = /^(?:Key|Digit)(.)$/.exec(event.code)?.[1];
  const character = (/^[a-z0-9]$/i.test(event.key) ? event.key : byPosition)?.toLowerCase();
  if (event.ctrlKey || event.metaKey) return event.shiftKey ? null : `Ctrl+${character ?? event.key}`;
  return character ?? `${event.shiftKey ? "Shift+" : ""}${event.key}`;
}

function onKey(event) {
  const key = nameKey(event);
  if ($("dialog").open) {
    if (event.repeat) return event.preventDefault();
    const answer = [...$("answers").children].find((button) => button.value === key);
    if (answer) event.preventDefault();
    return answer?.click();
  }
  if (event.target === $("page-number") && !["Escape", "PageUp", "PageDown"].includes(key)) return;
  const action = openView()?.actions({ isKey: true })[key];
  const isText = key?.length === 1 && openView()?.isTyping?.();
  if (!action || isText || (key === "Enter" && event.target.closest("button"))) return;
  event.preventDefault();
  if (!event.repeat || key.includes("Arrow")) run(action);
}

function onClick(event) {
  const button = event.target.closest("button[data-key]");
  if (!button || (event.detail > 1 && button.closest("#choices"))) return;
  button.blur();
  const showUnplaced = () => leave(() => visit({ view: "history", only_unplaced: true }));
  const action = { Unplaced: showUnplaced, ...openView()?.actions({ isKey: false }) }[button.dataset.key];
  if (action) run(action);
}

// An on-screen keyboard may send its Enter only as a line break.
function onBeforeInput(event) {
  if (event.inputType !== "insertLineBreak" || event.isComposing || !event.target.matches("textarea")) return;
  event.preventDefault();
  run(openView().actions({ isKey: true }).Enter);
}

// For files that become ready, other tabs' counts, and outputs that could not be written.
async function poll() {
  if (document.hidden || isBusy()) return;
  await call("progress");
  if (memory.spot?.view === "done" && (progress.decided < progress.places || !progress.files_to_come)) {
    await run(() => open(memory.spot));
  }
}

const quietly = (task) => () => task()?.catch(() => {});

document.addEventListener("keydown", onKey);
document.addEventListener("click", onClick);
document.addEventListener("beforeinput", onBeforeInput);
// A button must not take the caret out of the line that it acts on.
document.addEventListener("mousedown", (event) => event.target.closest("#page button, #typing button, #all") && event.preventDefault());
window.addEventListener("focus", quietly(() => openView()?.refresh?.()));
window.addEventListener("pagehide", quietly(() => call("leave", {}, { keepalive: true })));
window.addEventListener("beforeunload", (event) => (memory.typing || Object.keys(memory.drafts).length) && event.preventDefault());
setInterval(quietly(poll), POLL_MILLISECONDS);
run(start);
