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
