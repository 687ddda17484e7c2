// The server's routes. Tokens are kept in memory alone.

const tokens = new Map(); // by role; empty text where the server needs none

export const has = (role) => tokens.has(role);

export class Refused extends Error {}

async function call(path, token, event) {
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  try {
    const response = await fetch(new URL(path, location.origin + location.pathname), {
      method: event ? "POST" : "GET",
      headers,
      body: event && JSON.stringify(event),
      credentials: "same-origin",
      signal: AbortSignal.timeout(30000),
    });
    return { status: response.status, body: await response.json() };
  } catch {
    return { status: 503 };
  }
}

function accepted({ status, body }) {
  if (status === 200) return body;
  if (status === 429 || status >= 500) {
    throw new Refused("The server gave no answer. Try again: it is safe to repeat this.");
  }
  throw new Refused(`Not accepted: ${body.message}.`);
}

// The experiments, or null if the token is no role's.
export async function signIn(token = tokens.values().next().value ?? "") {
  const answer = /^[ -~]*$/.test(token) ? await call("v1/experiments", token) : { status: 401 };
  if (answer.status === 401) return null;
  const { roles, experiments } = accepted(answer);
  for (const role of roles) tokens.set(role, token);
  return experiments;
}

// The subject's assignment, or null.
export async function lookUp(name, subject) {
  const path = `v1/experiments/${name}/assignment?${new URLSearchParams({ subject })}`;
  const answer = await call(path, tokens.get("enrolment"));
  return answer.status === 404 ? null : accepted(answer);
}

export async function enrol(name, arrival) {
  return accepted(await call(`v1/experiments/${name}/arrivals`, tokens.get("enrolment"), arrival));
}

export async function report(name, event) {
  return accepted(await call(`v1/experiments/${name}/outcomes`, tokens.get("outcomes"), event));
}
