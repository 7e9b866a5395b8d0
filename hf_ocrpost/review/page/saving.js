// Saving, settling conflicts with other tabs, and taking back.

import { keep, memory, open } from "./app.js";
import { ask, element, measureCommon, say, several } from "./dom.js";
import { Conflict, call } from "./server.js";

const CONTEXT = 60;

// Gives the lines as they now are, and whether all was saved. If not, `unsaved` has by line what to go on editing.
export async function save(name, body, describe) {
  try {
    const result = await call(name, body);
    if (!result) return { isSaved: false, lines: [] };
    const message = describe(result);
    if (result.entries.length) memory.saved.push({ entries: result.entries, message, spot: memory.spot, trail: [...memory.trail] });
    keep();
    say(result.entries.length ? `Saved: ${message}.` : "There was nothing to change.");
    return { isSaved: true, lines: result.lines };
  } catch (error) {
    if (error instanceof Conflict) return settle(error.conflicts, body);
    throw error;
  }
}

export function saveLines(typed, check) {
  const lines = typed.map(({ line, text }) => ({ id: line.id, version: line.version, text }));
  return save("retype", { lines, check }, (result) => {
    const which = result.lines.length > 1 ? several(result.lines.length, "line") : `line ${result.lines[0].number}`;
    return check ? `${which} checked` : `the changed words of ${which}`;
  });
}

async function settle(conflicts, body) {
  const lines = conflicts.map(({ line }) => line);
  const differing = conflicts.filter(({ line, yours }) => line.text !== yours);
  const which = `line ${lines.map((line) => line.number).join(", ")}`;
  if (!differing.length) {
    say(`Not saved: another tab has changed ${which}. Read it again.`, true);
    return { isSaved: false, lines };
  }
  const answers = { m: "Save mine", t: "Keep theirs", Escape: "Go on editing" };
  const answer = await ask(`Another tab has changed ${which}.`, answers, ...differing.flatMap(showBoth));
  const unsaved = Object.fromEntries(differing.map(({ line, yours }) => [line.id, answer === "t" ? null : yours]));
  if (answer === "t") say(`The other tab's text of ${which} was kept.`);
  else say(`Not saved yet: your text of ${which}.`, true);
  if (answer !== "m") return { isSaved: false, lines, unsaved };
  const others = (body.lines ?? []).filter(({ id }) => !lines.some((line) => line.id === id));
  const mine = [...differing.map(({ line, yours }) => ({ line, text: yours })), ...others.map((line) => ({ line, text: line.text }))];
  const second = await saveLines(mine, body.check ?? false);
  const untouched = lines.filter(({ id }) => !second.lines.some((line) => line.id === id));
  return { ...second, lines: [...untouched, ...second.lines], unsaved: { ...(second.isSaved ? {} : unsaved), ...second.unsaved } };
}

function showBoth({ line, yours }) {
  const [head, tail] = measureCommon(line.text, yours);
  const toVersion = (label, text) => {
    // To whole words, so that no letter is parted from its marks.
    const start = text.slice(0, head).search(/\S*$/);
    const end = text.length - tail + text.slice(text.length - tail).search(/\s|$/);
    const [left, right] = [text.slice(Math.max(start - CONTEXT, 0), start), text.slice(end, end + CONTEXT)];
    const marked = element("mark", {}, text.slice(start, end));
    return [element("small", {}, label), element("p", { className: "text", dir: line.direction }, left, marked, right)];
  };
  return [...toVersion(`Theirs, line ${line.number}`, line.text), ...toVersion("Yours", yours)];
}

export async function takeBack(entries, message) {
  const result = await call("take_back", { entries });
  if (!result) return null;
  memory.saved = memory.saved.filter((each) => !each.entries.every((entry) => [...entries, ...result.entries].includes(entry)));
  keep();
  say(result.entries.length ? `Taken back: ${message}.` : "That was taken back already.");
  return result;
}

export async function undo() {
  const last = memory.saved.at(-1);
  if (!last) return say("This tab has nothing to undo. The history has every decision.");
  if (!(await takeBack(last.entries, last.message))) return;
  memory.trail = last.trail;
  await open(last.spot);
}
