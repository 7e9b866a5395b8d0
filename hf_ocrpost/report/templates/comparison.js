// Filters and draws the lines on which one system differs from another, or from any other.

const lines = data.rows.map(([name, number, readings, choices]) => {
  const distinct = readings.map(([errors, pieces]) => ({ errors, pieces }));
  const [truth, ocr, ...outputs] = choices.map((index) => distinct[index]);
  return { name, number, distinct, truth, ocr, outputs, searchable: null };
});

let chosen = 0;
let rivals = [];

const errorsOf = (line) => line.outputs[chosen].errors;
const gainOf = (line) => Math.min(...rivals.map((rival) => line.outputs[rival].errors)) - errorsOf(line);

const KINDS = {
  differs: (line) => rivals.some((rival) => line.outputs[rival] !== line.outputs[chosen]),
  better: (line) => gainOf(line) > 0,
  worse: (line) => gainOf(line) < 0,
};

const ORDERS = {
  difference: (a, b) => Math.abs(gainOf(b)) - Math.abs(gainOf(a)),
  errors: (a, b) => errorsOf(b) - errorsOf(a),
};

function searchable(line) {
  line.searchable ??= foldForSearch([line.name, ...line.distinct.map(({ pieces }) => joinSide(pieces, REMOVED))].join("\n"));
  return line.searchable;
}

function renderReading(name, { errors, pieces }, count = errors ? pluralize(errors, "error") : "right") {
  const [label, text] = renderText(name, pieces, REMOVED, "mark");
  return [label, element("span", "side errors", count), text];
}

function renderLine(line) {
  const facts = element("div", "facts", renderPlace(line), renderVerdict(gainOf(line), "= same"));
  const readings = element(
    "div",
    "readings",
    ...renderReading("Truth", line.truth, ""),
    ...renderReading("OCR", line.ocr),
    ...[chosen, ...rivals].flatMap((system) => renderReading(data.systems[system], line.outputs[system])),
  );
  return element("li", "", facts, readings);
}

function filter() {
  const { system, rival } = form.elements;
  if (rival.value === system.value) rival.value = "";
  for (const option of rival.options) option.disabled = option.value === system.value;
  chosen = Number(system.value);
  rivals = rival.value ? [Number(rival.value)] : [...data.systems.keys()].filter((index) => index !== chosen);
  const { kind, search, order } = Object.fromEntries(new FormData(form));
  const wanted = foldForSearch(search);
  showKind(wanted ? lines.filter((line) => searchable(line).includes(wanted)) : lines, KINDS, kind, ORDERS[order]);
}

filter();
