// Building and asking. The collection's text enters the page only as text nodes and values, never as markup.

export const $ = (id) => document.getElementById(id);
export const count = (number) => number.toLocaleString("en");
export const several = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const quoted = (text) => (text ? `“\u2068${text}\u2069”` : "nothing");

export function element(tag, { dataset = {}, ...properties }, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  Object.assign(made.dataset, dataset);
  for (const child of children) made.append(child);
  return made;
}

export function say(message, failed = false) {
  $("status").textContent = message;
  $("status").className = failed ? "failed" : "";
}

// The pieces of a line: for each word the text before it and its element, and then the rest.
export function listPieces({ words, tail }) {
  const toSpan = ({ text, state, start, end }) => element("span", { className: state, dataset: { start, end } }, text);
  return [...words.flatMap((word) => [word.gap, toSpan(word)]), tail];
}

// How much two texts have in common at their start, and then at their end.
export function measureCommon(one, other) {
  const most = Math.min(one.length, other.length);
  let [head, tail] = [0, 0];
  while (head < most && one[head] === other[head]) head++;
  while (head + tail < most && one.at(-1 - tail) === other.at(-1 - tail)) tail++;
  return [head, tail];
}

// A text area turns every line end into "\n".
export const asTyped = (text) => text.replace(/\r\n?/g, "\n");

export function typedText(value, original) {
  if (value === asTyped(original)) return original;
  return original.includes("\r\n") ? value.replaceAll("\n", "\r\n") : value;
}

// An image does not tell why it failed, so the server is asked again.
export function loadScan(image, address, explain) {
  image.onerror = async () => {
    const response = await fetch(address).catch(() => null);
    const reason = response?.ok === false ? await response.text() : "the review did not send it";
    if (image.getAttribute("src") === address) explain(noScan(reason));
  };
  image.src = address;
}

export const noScan = (reason) => (reason ? `The scan cannot be shown: ${reason}.` : "");

// Gives the key of the answer. The last one does nothing, and is what Enter and Esc choose.
export function ask(question, answers, ...details) {
  const buttons = Object.entries(answers).map(([key, label]) => {
    const name = element("kbd", {}, key === "Escape" ? "Esc" : key.toUpperCase());
    return element("button", { value: key, onclick: () => $("dialog").close(key) }, name, ` ${label}`);
  });
  $("question").textContent = question;
  $("details").replaceChildren(...details);
  $("answers").replaceChildren(...buttons);
  $("dialog").returnValue = "Escape";
  $("dialog").showModal();
  buttons.at(-1).focus({ preventScroll: true });
  return new Promise((resolve) => ($("dialog").onclose = () => resolve($("dialog").returnValue)));
}
