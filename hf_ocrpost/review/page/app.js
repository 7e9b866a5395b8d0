// What the views share: which one is open, doing one thing at a time, and what this tab keeps over a reload.

import { $, say } from "./dom.js";

// By name. Each has `actions`, by key, and `open`, which takes what the view last gave to `show`.
export const views = {};

const stored = JSON.parse(sessionStorage.getItem(location.pathname) ?? "{}");
// `spot` is where the tab is, `trail` has the spots to go back to, and `drafts` has by line what is typed and not saved.
export const memory = { spot: null, trail: [], drafts: {}, typing: null, saved: [], ...stored };

export function keep() {
  memory.saved = memory.saved.slice(-1000);
  sessionStorage.setItem(location.pathname, JSON.stringify(memory));
}

export function show(spot, where = null) {
  memory.spot = spot;
  keep();
  for (const section of document.querySelectorAll("section")) section.hidden = section.id !== spot.view;
  $("where").hidden = !where;
  if (!where) return;
  $("file").textContent = where.file;
  $("line-number").textContent = where.line ? `line ${where.line}` : "";
  $("page-number").value = $("page-number").defaultValue = where.page + 1;
}

export const open = (spot, options) => views[spot.view].open(spot, options);

// Opens a spot from which Esc leads back to this one.
export async function visit(spot) {
  memory.trail.push(memory.spot);
  await open(spot).catch((error) => {
    memory.trail.pop();
    throw error;
  });
}

export const goBack = () => open(memory.trail.pop() ?? { view: "done" }, { isReturn: true });

export const isBusy = () => $("main").ariaBusy === "true";

// A key that is pressed before the next place is on the screen must not decide that place.
export async function run(task) {
  if (isBusy()) return;
  $("main").ariaBusy = "true";
  try {
    await task();
  } catch (error) {
    say(error.message, true);
  } finally {
    $("main").ariaBusy = "false";
  }
}
