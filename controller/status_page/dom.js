// Builds elements. A string among the children always becomes text, never markup.

function build(element, { style = {}, ...attributes }, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  // The content security policy forbids the style attribute, but not this.
  Object.assign(element.style, style);
  element.append(...children.flat().filter(Boolean));
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function fill(id, ...children) {
  const element = document.getElementById(id);
  const selection = getSelection();
  // Redrawing would take a path from under somebody who is copying it.
  if (!selection.isCollapsed && element.contains(selection.anchorNode)) return;
  element.replaceChildren(...children.flat().filter(Boolean));
}
