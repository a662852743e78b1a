// Changes the document in place, so that focus and selection outlive an update.

export const find = (selector, within = document) => within.querySelector(selector);

export function isSelected(element) {
  const selection = getSelection();
  return !selection.isCollapsed && selection.getRangeAt(0).intersectsNode(element);
}

/** What is selected stays as it is. */
export function setText(element, text) {
  if (element.textContent !== text && !isSelected(element)) element.textContent = text;
}

/** For a text that the layout may cut short. */
export function setLongText(element, text) {
  setText(element, text);
  element.title = text;
}

/** A word beside a dot, whose tone is good, warning, bad or none. */
export function setMark(element, text, tone) {
  setText(element, text);
  element.dataset.tone = tone;
}

export function press(group, value) {
  for (const button of group.children) button.setAttribute("aria-pressed", button.value === value);
}

export function onButton(group, act) {
  group.addEventListener("click", ({ target }) => {
    const button = target.closest("button");
    if (button && button.getAttribute("aria-disabled") !== "true") act(button.value);
  });
}

/** One child for each entry's `key`. No row comes, goes or moves while some text is selected. */
export function setRows(parent, template, entries, fill) {
  const rows = new Map([...parent.children].map((row) => [row.dataset.key, row]));
  const isHeld = isSelected(parent);
  const wanted = entries.map((entry) => {
    const row = rows.get(String(entry.key)) ?? find(template).content.firstElementChild.cloneNode(true);
    row.dataset.key = entry.key;
    fill(row, entry);
    return row;
  });
  if (isHeld) return;
  for (const row of rows.values()) if (!wanted.includes(row)) row.remove();
  wanted.forEach((row, at) => {
    if (parent.children[at] !== row) parent.insertBefore(row, parent.children[at] ?? null);
  });
}
