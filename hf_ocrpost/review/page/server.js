// Talking to the server, and what every answer brings: the progress.

import { $, ask, count, several } from "./dom.js";

const [CONFLICT, UNCONFIRMED] = [409, 428];

// A copied tab copies its storage, so a tab's name lives only as long as its script.
const tab = crypto.randomUUID();
export let progress = null;

export class Conflict extends Error {
  constructor(conflicts) {
    super("Another tab has changed this, so nothing was saved.");
    this.conflicts = conflicts;
  }
}

// Gives null if the server had a question, and the person said no.
export async function call(name, body = {}, { keepalive = false } = {}) {
  const headers = { "Content-Type": "application/json" };
  const request = { method: "POST", headers, body: JSON.stringify({ tab, ...body }), keepalive };
  const response = await fetch(`api/${name}`, request).catch(() => {
    throw new Error("Not saved: the review has stopped. Run the same command again, and open its new address.");
  });
  if (response.status === CONFLICT) throw new Conflict(await response.json());
  if (response.status === UNCONFIRMED) {
    const isSure = (await ask(await response.text(), { y: "Yes", Escape: "No" })) === "y";
    return isSure ? call(name, { ...body, sure: true }) : null;
  }
  if (!response.ok) throw new Error(await response.text());
  const answer = await response.json();
  showProgress((progress = answer.progress));
  return answer.result;
}

function showProgress({ places, decided, others, lines, checked, pages, files, files_to_come, unplaced, warning }) {
  Object.assign($("bar"), { max: places || 1, value: places ? decided : 1 });
  $("progress").textContent = [
    `${count(decided)} of ${several(places, "doubtful place")} decided`,
    ...(others ? [several(others, "other word")] : []),
    `${count(checked)} of ${several(lines, "line")} checked`,
    ...(files_to_come ? [`${count(files)} of ${count(files + files_to_come)} files ready`] : []),
  ].join(" · ");
  Object.assign($("warning"), { textContent: warning ?? "", hidden: !warning });
  $("unplaced").hidden = !unplaced;
  $("unplaced-count").textContent = `Decisions that are left out, since their lines have changed: ${count(unplaced)}.`;
  $("pages").textContent = count(pages);
  $("page-number").max = pages;
}
