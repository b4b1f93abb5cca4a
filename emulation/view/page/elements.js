// Every element is made here, and strings only ever become text nodes: a name cannot turn into markup.

export function html(tag, attributes, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== false) element.setAttribute(name, value);
  }
  element.append(...children);
  return element;
}

const shownFrom = new WeakMap();

// Rebuilds only when `data` has changed, so that a click or a selection of text is not lost to a refresh.
export function show(element, data, build) {
  const key = JSON.stringify(data);
  if (shownFrom.get(element) !== key) element.replaceChildren(...build());
  shownFrom.set(element, key);
}

export function rate(bits) {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(Number(bits.toPrecision(3)), 1)) / 3));
  return `${Number((bits / 1000 ** power).toPrecision(3))} ${["", "k", "M", "G", "T"][power]}bit/s`;
}
