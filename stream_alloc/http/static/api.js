// The server's routes. Tokens are kept in memory alone.

const PATIENCE_MS = 20_000;
const tokens = new Map(); // by role; empty text where the server needs none

export class Failure extends Error {}

// What was sent may or may not have taken effect.
export class NoAnswer extends Failure {}

// The token is not accepted, and has been forgotten.
export class SignedOut extends Failure {}

// The experiment is no longer served.
export class NotServed extends Failure {}

// The server's verdict. Its `facts` depend on the reason.
export class Refused extends Failure {
  constructor({ reason, ...facts }) {
    super(reason);
    Object.assign(this, { reason, facts });
  }
}

export const hasRole = (role) => tokens.has(role);
export const hasToken = () => [...tokens.values()].some(Boolean);

async function send(path, token, content) {
  const headers = { "Content-Type": "application/json" };
  if (token) headers.Authorization = `Bearer ${token}`;
  try {
    const response = await fetch(new URL(path, location.origin + location.pathname), {
      method: content ? "POST" : "GET",
      headers,
      body: content && JSON.stringify(content),
      signal: AbortSignal.timeout(PATIENCE_MS),
    });
    return { status: response.status, body: await response.json() };
  } catch {
    throw new NoAnswer();
  }
}

async function call(path, token, content) {
  const { status, body } = await send(path, token, content);
  if (status === 200) return body;
  if (status === 401 || (status === 403 && token)) {
    for (const [role, held] of tokens) if (held === token) tokens.delete(role);
    throw new SignedOut();
  }
  if (status === 404) throw new NotServed();
  if (status === 408 || status === 429 || status >= 500) throw new NoAnswer();
  throw new Refused({ reason: "unexpected", ...body });
}

// Takes on a token's roles, and returns the experiments' names.
export async function signIn(token) {
  if (!/^[ -~]*$/.test(token)) throw new SignedOut(); // a header cannot hold it
  const { roles, experiments } = await call("v1/experiments", token);
  for (const role of ["enrolment", "outcomes"]) if (roles.includes(role)) tokens.set(role, token);
  return experiments.map(({ name }) => name);
}

export function experimentNames(role) {
  return signIn(tokens.get(role) ?? tokens.values().next().value ?? "");
}

function route(role, path) {
  return (name, content) => call(`desk/${name}/${path}`, tokens.get(role), content);
}

export const enrolmentForm = route("enrolment", "enrolment-form");
export const check = route("enrolment", "check");
export const enrol = route("enrolment", "enrol");
export const lookUp = route("enrolment", "look-up");
export const outcomeForm = route("outcomes", "outcome-form");
export const report = route("outcomes", "report");

// Marks one event, so that the server can tell a second try at it from a second event.
export function newTicket() {
  return `page ${crypto.getRandomValues(new BigUint64Array(1))[0].toString(16)}`;
}
