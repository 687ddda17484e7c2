// What must outlast a reload. It stays within this tab, until the tab closes or the person signs out.

const held = new Map(); // so that the page also works where the browser refuses to store anything

export function recall(key) {
  try {
    if (!held.has(key)) held.set(key, JSON.parse(sessionStorage.getItem(key)));
  } catch {}
  return held.get(key) ?? null;
}

export function remember(key, value) {
  held.set(key, value);
  try {
    sessionStorage.setItem(key, JSON.stringify(value));
  } catch {}
}

export function forgetAll() {
  held.clear();
  try {
    sessionStorage.clear();
  } catch {}
}

// The last arrival that was sent to an experiment, until the person has seen what became of it.
// It has the `subject`, the `ticket` of the draft that was on the form, and whether it `wasAnswered`.
export const unseen = (name) => recall(`${name}/unseen`);
export const noteUnseen = (name, sent) => remember(`${name}/unseen`, sent);
export const forgetUnseen = (name) => noteUnseen(name, null);
