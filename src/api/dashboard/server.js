// Calls to the control API, which may be mounted under any path.

/**
 * @typedef {{ message: string }} Failure
 * @typedef {{ name: string, engine: string, error?: Failure }} Database
 * @typedef {{ reason: string, count?: number, by?: string, left_ms?: number }} Reason
 * @typedef {{ db: string, branch: string, state: string }} Change
 * @typedef {Change & { load?: number, awake_for: Reason[] }} Instance
 * @typedef {object} Branch
 * @property {string} name
 * @property {string | null} parent
 * @property {number} base_lsn
 * @property {number} head_lsn
 * @property {number} writers
 * @property {string} access
 * @property {boolean} protected
 * @property {{ private_bytes: number, shared_bytes: number, diverged_at: string | null }} divergence
 * @property {{ wakes: number }} usage
 * @property {Failure} [error]
 */

const ROOT = location.pathname.replace(/\/?$/, "/");
/** Where this tab keeps the token. */
const TOKEN = "dormouse-token";

/** The server wants another token. */
class Refused extends Error {}

/**
 * @param {string} method
 * @param {string} path
 * @param {object} [body]
 * @returns {Promise<Response>} a success
 */
async function send(method, path, body) {
  const headers = { authorization: `Bearer ${sessionStorage.getItem(TOKEN) ?? ""}` };
  const response = await fetch(location.origin + ROOT + path, { method, headers, body: JSON.stringify(body) });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => null);
  const message = refusal?.error?.message ?? `the server answered ${response.status}`;
  throw response.status === 401 || (response.status === 403 && path === "v1/server") ? new Refused(message) : new Error(message);
}

/**
 * @template T
 * @param {string} path
 * @param {Record<string, string>} [query]
 * @returns {Promise<T>}
 */
async function get(path, query) {
  return (await send("GET", query ? `${path}?${new URLSearchParams(query)}` : path)).json();
}

/**
 * The changes in a stream of events. It ends if some were missed. `EventSource` could not send the token.
 * @param {Response} response
 * @returns {AsyncGenerator<Change>}
 */
async function* changes(response) {
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk; (chunk = (await reader?.read())?.value); ) {
    const lines = (rest + chunk).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) {
      if (line === "event: lagged") return await reader?.cancel();
      if (line.startsWith("data: ")) yield JSON.parse(line.slice("data: ".length));
    }
  }
}
