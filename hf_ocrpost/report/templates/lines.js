// Filters and draws the lines of one system.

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

const hasTruth = "truth" in section.dataset;
const lines = data.rows.map(([name, number, confidence, gain, errors, pieces, truthPieces]) => (
  { name: data.documents[name], number, confidence, gain, errors, pieces, truthPieces, searchable: null }
));

function searchable(line) {
  line.searchable ??= foldForSearch(
    [line.name, joinSide(line.pieces, REMOVED), joinSide(line.pieces, ADDED), joinSide(line.truthPieces, ADDED)].join("\n"),
  );
  return line.searchable;
}

function renderLine(line) {
  const facts = element("div", "facts", renderPlace(line));
  if (hasTruth) {
    facts.append(renderVerdict(line.gain, KINDS.changed(line) ? "= same" : "= unchanged"));
    facts.append(element("span", "", line.errors ? `${pluralize(line.errors, "error")} left` : "right"));
  }
  if (line.confidence !== null) facts.append(element("span", "", `confidence ${line.confidence.toFixed(2)}`));
  const readings = element("div", "readings", ...renderText("OCR", line.pieces, REMOVED, "del"));
  if (KINDS.changed(line)) readings.append(...renderText("Corrected", line.pieces, ADDED, "ins"));
  if (line.errors) readings.append(...renderText("Truth", line.truthPieces, ADDED, "mark"));
  return element("li", "", facts, readings);
}

function filter() {
  const { kind = "all", lowest, highest, search, order } = Object.fromEntries(new FormData(form));
  const [low, high, wanted] = [Number(lowest || 0), Number(highest || 1), foldForSearch(search)];
  let found = lines;
  if (low > 0 || high < 1) {
    found = found.filter(({ confidence }) => confidence !== null && low <= confidence && confidence <= high);
  }
  if (wanted) found = found.filter((line) => searchable(line).includes(wanted));
  showKind(found, KINDS, kind, ORDERS[order]);
}

filter();
