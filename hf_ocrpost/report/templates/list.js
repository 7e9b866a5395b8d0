"use strict";

// Draws one page of a list of lines. Text reaches the document through text nodes only.
// A line has one part, or several if it is long. The script that follows this one defines filter() and renderFacts(line),
// and for a line's part renderPart(), listTexts() and hasDifferences().

const PAGE_SIZE = 50;
const PARTS_AT_ONCE = 100;

// Pieces come in groups of three: kept, removed, added.
const [KEPT, REMOVED, ADDED] = [0, 1, 2];

const section = document.getElementById("lines");
const form = document.getElementById("filters");
const statusLine = document.getElementById("status");
const pickedLine = document.getElementById("picked");
const data = JSON.parse(document.getElementById("data").textContent);

let matches = [];
let page = 0;
let wanted = "";
// The document, or the row of a table of common changes, whose link was followed.
let picked = {};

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

const hasPickedTopic = (part) => part.topics?.includes(picked.topic);

// The parts in which the wanted text begins.
function findParts(line) {
  const texts = line.parts.map((part) => listTexts(line, part).map(foldForSearch));
  const found = new Set();
  for (const reading of texts[0].keys()) {
    const whole = texts.map((each) => each[reading]).join("");
    let [start, at] = [0, whole.indexOf(wanted)];
    line.parts.forEach((part, index) => {
      start += texts[index][reading].length;
      if (at < 0 || at >= start) return;
      found.add(part);
      at = whole.indexOf(wanted, start);
    });
  }
  return line.parts.filter((part) => found.has(part));
}

function chooseParts(line) {
  if (line.parts.length === 1) return line.parts;
  const found = [
    wanted ? findParts(line) : [],
    line.parts.filter(hasPickedTopic),
    line.parts.filter((part) => hasDifferences(line, part)),
    line.parts.slice(0, 1),
  ];
  return found.find((parts) => parts.length);
}

// Draws the first so many of the `chosen` among `parts`. Each run of the others becomes a button that draws it.
function renderParts(line, parts, chosen) {
  const shown = new Set(chosen.slice(0, PARTS_AT_ONCE));
  const nodes = [];
  let folded = [];
  for (const part of [...parts, null]) {
    if (part && !shown.has(part)) {
      folded.push(part);
      continue;
    }
    if (folded.length) nodes.push(renderFold(line, folded));
    if (part) nodes.push(renderPart(line, part));
    folded = [];
  }
  return nodes;
}

function renderFold(line, parts) {
  const differing = parts.filter((part) => hasDifferences(line, part));
  const length = parts.reduce((sum, part) => sum + listTexts(line, part)[0].length, 0);
  const label = `Show ${pluralize(length, "character")} with ${differing.length ? "more" : "no"} differences`;
  const button = element("button", differing.length ? "fold more" : "fold", label);
  button.addEventListener("click", () => {
    const nodes = renderParts(line, parts, differing.length ? differing : parts);
    button.replaceWith(...nodes);
    const first = nodes.find((node) => node.matches(".readings"));
    first.tabIndex = -1;
    first.focus();
  });
  return button;
}

function renderLine(line) {
  const parts = element("div", "parts", ...renderParts(line, line.parts, chooseParts(line)));
  return element("li", "", element("div", "facts", renderPlace(line), ...renderFacts(line)), parts);
}

function searchable(line) {
  if (!line.searchable) {
    const texts = line.parts.map((part) => listTexts(line, part));
    const readings = texts[0].map((_, reading) => texts.map((each) => each[reading]).join(""));
    line.searchable = foldForSearch([`${line.name}:`, ...readings].join("\n"));
  }
  return line.searchable;
}

// The lines that the followed link and the search box leave.
function narrow(lines) {
  wanted = foldForSearch(form.elements.search.value);
  // A label names one line, so page.txt:3 is not page.txt:30. A message may have put a mark after it.
  const [, name, number] = wanted.trim().match(/^(.*):(\d+)[:.]?$/) ?? [];
  const hasLabel = (line) => line.number === Number(number) && foldForSearch(line.name).endsWith(name);
  return lines.filter((line) => (
    (picked.document === undefined || line.name === picked.document)
    && (picked.topic === undefined || line.parts.some(hasPickedTopic))
    && (!wanted || hasLabel(line) || searchable(line).includes(wanted))
  ));
}

function pick(link) {
  picked = link?.dataset ?? {};
  pickedLine.hidden = !picked.label;
  if (picked.label) pickedLine.firstChild.replaceChildren(`${picked.label}: `, ...link.cloneNode(true).childNodes);
  if (link) {
    for (const name of ["search", "lowest", "highest"]) {
      if (form.elements[name]) form.elements[name].value = picked[name] ?? "";
    }
    form.querySelector("[data-widest]")?.click();
  }
  filter();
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

form.addEventListener("input", ({ target }) => {
  filter();
  // What is searched for must not stay hidden only because it is of another kind.
  const widest = form.querySelector("[data-widest]");
  if (target.name === "search" && !matches.length && widest?.nextElementSibling.textContent !== "0") widest?.click();
});
for (const link of document.querySelectorAll(".lead")) link.addEventListener("click", () => pick(link));
pickedLine.lastChild.addEventListener("click", () => {
  pick(null);
  statusLine.focus();
});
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
