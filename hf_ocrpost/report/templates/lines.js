// Filters and draws the lines of one system.

const isChanged = (part) => part.pieces.length > 1;
const isWrong = (part) => part.truthPieces.length > 1;
const hasDifferences = (line, part) => isChanged(part) || isWrong(part);

const KINDS = {
  changed: (line) => line.parts.some(isChanged),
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
const lines = data.rows.map(([name, number, confidence, gain, errors, encoded]) => {
  const parts = encoded.map(([pieces, truthPieces, topics]) => ({ pieces, truthPieces, topics }));
  return { name: data.documents[name], number, confidence, gain, errors, parts, searchable: null };
});

function listTexts(line, part) {
  const texts = [joinSide(part.pieces, REMOVED), joinSide(part.pieces, ADDED)];
  return line.errors ? [...texts, isWrong(part) ? joinSide(part.truthPieces, ADDED) : texts[1]] : texts;
}

function renderFacts(line) {
  const facts = [];
  if (hasTruth) {
    facts.push(renderVerdict(line.gain, KINDS.changed(line) ? "= same" : "= unchanged"));
    facts.push(element("span", "", line.errors ? `${pluralize(line.errors, "character error")} left` : "right"));
  }
  if (line.confidence !== null) facts.push(element("span", "", `confidence ${line.confidence.toFixed(2)}`));
  return facts;
}

function renderPart(line, part) {
  const readings = element("div", "readings", ...renderText("OCR", part.pieces, REMOVED, "del"));
  if (isChanged(part)) readings.append(...renderText("Corrected", part.pieces, ADDED, "ins"));
  if (isWrong(part)) readings.append(...renderText("Truth", part.truthPieces, ADDED, "mark"));
  return readings;
}

function filter() {
  const { kind = "all", lowest, highest, order } = Object.fromEntries(new FormData(form));
  const [low, high] = [Number(lowest || 0), Number(highest || 1)];
  let found = narrow(lines);
  if (low > 0 || high < 1) {
    found = found.filter(({ confidence }) => confidence !== null && low <= confidence && confidence <= high);
  }
  showKind(found, KINDS, kind, ORDERS[order]);
}

filter();
