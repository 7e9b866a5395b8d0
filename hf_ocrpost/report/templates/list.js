"use strict";

// Draws one page of a list of lines. Text reaches the document through text nodes only.
// The script that follows this one defines filter() and renderLine().

const PAGE_SIZE = 50;

// Pieces come in groups of three: kept, removed, added.
const [KEPT, REMOVED, ADDED] = [0, 1, 2];

const section = document.getElementById("lines");
const form = document.getElementById("filters");
const statusLine = document.getElementById("status");
const data = JSON.parse(document.getElementById("data").textContent);

let matches = [];
let page = 0;

const formatNumber = (count) => count.toLocaleString("en");
const pluralize = (count, noun) => `${formatNumber(count)} ${noun}${count === 1 ? "" : "s"}`;
const foldForSearch = (text) => text.replaceAll("␣", " ").normalize().toLowerCase();

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

const joinSide = (pieces, place) => pieces.filter((_, index) => index % 3 === KEPT || index % 3 === place).join("");
const renderPlace = (line) => element("span", "place", element("bdi", "", line.name), `:${line.number}`);

function renderText(name, pieces, place, tag) {
  const text = element("span", "text");
  text.dir = "auto";
  pieces.forEach((piece, index) => {
    if (index % 3 === KEPT) text.append(piece);
    // An empty mark shows where the other text has characters that this one lacks.
    else if (index % 3 === place && (piece || tag === "mark")) text.append(element(tag, "", piece));
  });
  return [element("span", "side", name), text];
}

function renderVerdict(gain, tie) {
  if (gain > 0) return element("span", "verdict better", `▲ better by ${formatNumber(gain)}`);
  if (gain < 0) return element("span", "verdict worse", `▼ worse by ${formatNumber(-gain)}`);
  return element("span", "verdict", tie);
}

const hasPage = (index) => index >= 0 && index * PAGE_SIZE < matches.length;

function show(index) {
  page = index;
  const first = page * PAGE_SIZE;
  const shown = matches.slice(first, first + PAGE_SIZE);
  document.getElementById("list").replaceChildren(...shown.map(renderLine));
  statusLine.textContent = shown.length
    ? `${formatNumber(first + 1)}–${formatNumber(first + shown.length)} of ${pluralize(matches.length, "line")}`
    : "No line matches";
  document.getElementById("last-pager").hidden = matches.length <= PAGE_SIZE;
  // A button that is really disabled would drop the keyboard's focus.
  for (const button of section.querySelectorAll("[data-step]")) {
    button.setAttribute("aria-disabled", !hasPage(page + Number(button.dataset.step)));
  }
}

function showKind(found, kinds, kind, compare) {
  for (const count of form.querySelectorAll("[data-kind]")) {
    count.textContent = formatNumber(found.filter(kinds[count.dataset.kind]).length);
  }
  matches = found.filter(kinds[kind]);
  if (compare) matches.sort(compare);
  show(0);
}

form.addEventListener("input", filter);
form.addEventListener("submit", (event) => event.preventDefault());
for (const button of section.querySelectorAll("[data-step]")) {
  button.addEventListener("click", () => {
    const next = page + Number(button.dataset.step);
    if (!hasPage(next)) return;
    show(next);
    if (button.closest("#last-pager")) {
      section.scrollIntoView();
      statusLine.focus();
    }
  });
}
