"use strict";

// Filters the lines and draws one page of them. Text reaches the document through text nodes only.

const PAGE_SIZE = 50;

const KINDS = {
  changed: (line) => line.pieces.length > 1,
  better: (line) => line.gain > 0,
  worse: (line) => line.gain < 0,
  same: (line) => line.gain === 0,
  wrong: (line) => line.errors > 0,
  all: () => true,
};

const ORDERS = {
  confidence: (a, b) => (a.confidence ?? 2) - (b.confidence ?? 2),
  harm: (a, b) => a.gain - b.gain,
  errors: (a, b) => b.errors - a.errors,
};

// Pieces come in groups of three: kept, removed, added.
const [KEPT, REMOVED, ADDED] = [0, 1, 2];

const section = document.getElementById("lines");
const form = document.getElementById("filters");
const statusLine = document.getElementById("status");
const hasTruth = "truth" in section.dataset;
const data = JSON.parse(document.getElementById("data").textContent);
const lines = data.rows.map(([name, number, confidence, gain, errors, pieces, truthPieces]) => (
  { name: data.documents[name], number, confidence, gain, errors, pieces, truthPieces, searchable: null }
));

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

function searchable(line) {
  const side = (pieces, place) => pieces.filter((_, index) => index % 3 === KEPT || index % 3 === place).join("");
  line.searchable ??= foldForSearch(
    [line.name, side(line.pieces, REMOVED), side(line.pieces, ADDED), side(line.truthPieces, ADDED)].join("\n"),
  );
  return line.searchable;
}

function renderText(name, pieces, place, tag) {
  const text = element("span", "text");
  text.dir = "auto";
  pieces.forEach((piece, index) => {
    if (index % 3 === KEPT) text.append(piece);
    // An empty mark shows where the line has characters that the ground truth lacks.
    else if (index % 3 === place && (piece || tag === "mark")) text.append(element(tag, "", piece));
  });
  return [element("span", "side", name), text];
}

function renderVerdict(line) {
  if (line.gain > 0) return element("span", "verdict better", `▲ better by ${formatNumber(line.gain)}`);
  if (line.gain < 0) return element("span", "verdict worse", `▼ worse by ${formatNumber(-line.gain)}`);
  return element("span", "verdict", KINDS.changed(line) ? "= same" : "= unchanged");
}

function renderLine(line) {
  const facts = element("div", "facts", element("span", "place", element("bdi", "", line.name), `:${line.number}`));
  if (hasTruth) {
    facts.append(renderVerdict(line), element("span", "", line.errors ? `${pluralize(line.errors, "error")} left` : "right"));
  }
  if (line.confidence !== null) facts.append(element("span", "", `confidence ${line.confidence.toFixed(2)}`));
  const readings = element("div", "readings", ...renderText("OCR", line.pieces, REMOVED, "del"));
  if (KINDS.changed(line)) readings.append(...renderText("Corrected", line.pieces, ADDED, "ins"));
  if (line.errors) readings.append(...renderText("Truth", line.truthPieces, ADDED, "mark"));
  return element("li", "", facts, readings);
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

function filter() {
  const { kind = "all", lowest, highest, search, order } = Object.fromEntries(new FormData(form));
  const [low, high, wanted] = [Number(lowest || 0), Number(highest || 1), foldForSearch(search)];
  let found = lines;
  if (low > 0 || high < 1) {
    found = found.filter(({ confidence }) => confidence !== null && low <= confidence && confidence <= high);
  }
  if (wanted) found = found.filter((line) => searchable(line).includes(wanted));
  for (const count of form.querySelectorAll("[data-kind]")) {
    count.textContent = formatNumber(found.filter(KINDS[count.dataset.kind]).length);
  }
  matches = found.filter(KINDS[kind]);
  if (order in ORDERS) matches.sort(ORDERS[order]);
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
filter();
