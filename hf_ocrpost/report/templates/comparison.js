// Filters and draws the lines on which one system differs from another, or from any other.

// `truth`, `ocr` and `outputs` are indices into `errors` and into each part, which have only the distinct readings.
const lines = data.rows.map(([name, number, errors, [truth, ocr, ...outputs], parts]) => (
  { name, number, errors, truth, ocr, outputs, parts, searchable: null }
));

let chosen = 0;
let rivals = [];

const errorsOf = (line, system = chosen) => line.errors[line.outputs[system]];
const gainOf = (line) => Math.min(...rivals.map((rival) => errorsOf(line, rival))) - errorsOf(line);

const KINDS = {
  differs: (line) => rivals.some((rival) => line.outputs[rival] !== line.outputs[chosen]),
  better: (line) => gainOf(line) > 0,
  worse: (line) => gainOf(line) < 0,
  all: () => true,
};

const ORDERS = {
  difference: (a, b) => Math.abs(gainOf(b)) - Math.abs(gainOf(a)),
  errors: (a, b) => errorsOf(b) - errorsOf(a),
};

const listTexts = (line, part) => part.map((pieces) => joinSide(pieces, REMOVED));
const listReadings = (line) => [["OCR", line.ocr], ...[chosen, ...rivals].map((each) => [data.systems[each], line.outputs[each]])];
const describeErrors = (errors) => (errors ? pluralize(errors, "error") : "right");

function hasDifferences(line, part) {
  const texts = listTexts(line, part);
  return rivals.some((rival) => texts[line.outputs[rival]] !== texts[line.outputs[chosen]]);
}

// A line's errors stand beside its readings, unless it is in parts.
function renderFacts(line) {
  const totals = listReadings(line).map(([name, index]) => (
    element("span", "", element("bdi", "", name), `: ${describeErrors(line.errors[index])}`)
  ));
  return [renderVerdict(gainOf(line), "= same"), ...(line.parts.length > 1 ? totals : [])];
}

function renderPart(line, part) {
  const cells = [["Truth", line.truth], ...listReadings(line)].flatMap(([name, index], row) => {
    const [label, text] = renderText(name, part[index], REMOVED, "mark");
    const errors = row && line.parts.length === 1 ? describeErrors(line.errors[index]) : "";
    return [label, element("span", "side errors", errors), text];
  });
  return element("div", "readings", ...cells);
}

function filter() {
  const { system, rival } = form.elements;
  chosen = Number(system.value);
  if (rival.value === system.value) rival.value = data.leaders.find((index) => index !== chosen);
  for (const option of rival.options) option.disabled = option.value === system.value;
  rivals = rival.value ? [Number(rival.value)] : [...data.systems.keys()].filter((index) => index !== chosen);
  document.getElementById("best-other").hidden = rivals.length === 1;
  const { kind, order } = Object.fromEntries(new FormData(form));
  showKind(narrow(lines), KINDS, kind, ORDERS[order]);
}

filter();
