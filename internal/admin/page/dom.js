// Elements are made only here, and strings become text nodes, so no name can become markup.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) => fill(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes, children);
export const $ = selector => document.querySelector(selector);

// show leaves unchanged content alone, which keeps a selection or a focus in it.
export function show(parent, ...children) {
  const old = parent.childNodes;
  children.forEach((child, i) => {
    if (!old[i]) parent.append(child);
    else if (old[i].nodeName !== child.nodeName || !child.cloneNode().isEqualNode(old[i].cloneNode())) old[i].replaceWith(child);
    else if (!old[i].isEqualNode(child)) show(old[i], ...child.childNodes);
  });
  while (old.length > children.length) parent.lastChild.remove();
}

const compact = new Intl.NumberFormat('en', {notation: 'compact', maximumSignificantDigits: 3});

export const count = n => compact.format(n < 10 ? Math.round(n * 10) / 10 : Math.round(n));
export const percent = part => `${(100 * part).toFixed(1)}%`;
export const latency = s => (s === 0 ? '–' : s < 1 ? `${Number((s * 1000).toPrecision(2))} ms` : `${s.toFixed(1)} s`);
export const duration = s => (s < 90 ? `${Math.round(s)} s` : s < 5400 ? `${Math.round(s / 60)} min` : `${(s / 3600).toFixed(1)} h`);
export const bytes = n => (n < 2 ** 20 ? `${(n / 2 ** 10).toFixed(1)} KiB` : `${(n / 2 ** 20).toFixed(1)} MiB`);
