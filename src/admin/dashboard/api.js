// The admin API, and the shapes of its answers.

/**
 * @typedef {object} Finding
 * @property {string} rule
 * @property {string} category
 * @property {string} label
 * @property {string} severity
 * @property {number} start
 * @property {number} end
 * @property {string} [matched]
 * @property {[number, number] | null} [highlight]
 *
 * @typedef {{status: "answered", malicious: boolean, confidence: string, reason: string, patterns: string[]}
 *   | {status: "failed", error: string}} Judgement
 *
 * @typedef {{start: number, end: number, instead: string}} Removal
 *
 * @typedef {object} Span
 * @property {string} type
 * @property {string} direction
 * @property {string} action
 * @property {string} role
 * @property {string} origin
 * @property {string | null} tool
 * @property {boolean} definition
 * @property {boolean} resent
 * @property {number} score
 * @property {Finding[]} findings
 * @property {Judgement | null} judge
 * @property {string | null} text
 * @property {boolean} truncated
 * @property {Removal[]} removed
 * @property {string | null} instead
 *
 * @typedef {object} Destination
 * @property {string} argument
 * @property {string} value
 * @property {string} origin
 * @property {string | null} source_tool
 * @property {string | null} passage
 * @property {[number, number] | null} highlight
 *
 * @typedef {object} Call
 * @property {string} tool
 * @property {string} effect
 * @property {string} outcome
 * @property {boolean} enforced
 * @property {string} reason
 * @property {string | null} rule
 * @property {Judgement | null} judge
 * @property {Destination[]} destinations
 *
 * @typedef {object} StoredEvent
 * @property {number} id
 * @property {string | null} mark
 * @property {string} time
 * @property {string} request_id
 * @property {string} app
 * @property {string} route
 * @property {string | null} model
 * @property {string | null} user
 * @property {string} key_id
 * @property {string} address
 * @property {string | null} user_agent
 * @property {string} type
 * @property {string} direction
 * @property {boolean} blocked
 * @property {string} action
 * @property {string | null} category
 * @property {number} score
 * @property {string} risk
 * @property {Finding[]} findings
 * @property {Judgement | null} judge
 * @property {string | null} text
 * @property {string | null} role
 * @property {string | null} tool
 * @property {boolean} truncated
 * @property {string | null} detail
 * @property {Span[]} spans
 * @property {number} spans_omitted
 * @property {Call[]} calls
 * @property {string | null} profile
 * @property {string | null} answer
 * @property {number} repeats
 * @property {string | null} last_repeat
 *
 * @typedef {object} Group
 * @property {string} cause
 * @property {string} label
 * @property {number} events
 * @property {number} users
 * @property {number} stopped
 * @property {number} false_positives
 * @property {number} attacks
 * @property {number} last_id
 * @property {string} last_time
 * @property {string[]} rules
 *
 * @typedef {{events: StoredEvent[], next: number | null, total: number, total_capped: boolean}} Page
 * @typedef {{time: string, types: Record<string, number>}} Bar
 *
 * @typedef {object} Overview
 * @property {number} total
 * @property {Record<string, number>} types
 * @property {number} blocked
 * @property {number} would_block
 * @property {number} flagged
 * @property {number} false_positives
 * @property {number | null} false_positive_rate
 * @property {number} marked
 * @property {number} step_seconds
 * @property {Bar[]} chart
 * @property {{rule: string, events: number, false_positives: number}[]} rules
 *
 * @typedef {object} Offender
 * @property {string} app
 * @property {string} key_id
 * @property {string | null} user
 * @property {string} address
 * @property {number} offences
 * @property {string | null} last_time
 * @property {number | null} locked_seconds
 *
 * @typedef {object} Status
 * @property {string} version
 * @property {{name: string, mode: string}[]} apps
 * @property {string | null} store
 * @property {string | null} store_problem
 * @property {Cost[]} costs
 *
 * @typedef {object} Snippet
 * @property {string | null} toml
 * @property {string} explanation
 * @property {boolean} verified
 * @property {string | null} outcome
 * @property {string | null} caveat
 * @property {number} events
 *
 * @typedef {object} Verdict
 * @property {string} outcome
 * @property {number} score
 * @property {Finding[]} findings
 * @property {string} mode
 * @property {string} profile
 * @property {boolean} scanned
 * @property {string | null} forwarded
 * @property {string | null} forwarded_reply
 * @property {string | null} answer
 * @property {Span[]} spans
 * @property {Call[]} calls
 *
 * @typedef {object} Cost
 * @property {string} model
 * @property {number} calls
 * @property {number} failures
 * @property {number} cache_hits
 * @property {number} seconds
 * @property {number} input_tokens
 * @property {number} output_tokens
 * @property {number} windows
 *
 * @typedef {Record<string, string | number | null | undefined>} Params
 */

export class ApiError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * A query string of the parameters that have a value, with its `?`.
 * @param {Params} params
 */
export function query(params) {
  const given = Object.entries(params).filter(([, value]) => (value ?? "") !== "");
  const text = new URLSearchParams(given.map(([name, value]) => [name, String(value)])).toString();
  return text && `?${text}`;
}

/** @param {string} method @param {string} route @param {unknown} [body] */
export async function request(method, route, body) {
  const response = await fetch(`/admin/api/${route}`, {
    method,
    headers: { "content-type": "application/json", "x-promptgate-dashboard": "1" },
    body: body === undefined ? null : JSON.stringify(body),
  }).catch(() => {
    throw new ApiError(0, "The gateway does not answer.");
  });
  if (response.ok) return response;
  if (response.status === 401 && route !== "session") dispatchEvent(new Event("signed-out"));
  const answer = await response.json().catch(() => null);
  throw new ApiError(response.status, answer?.error?.message ?? `The gateway answered ${response.status}.`);
}

/**
 * @template T
 * @param {string} method @param {string} route @param {unknown} [body]
 * @returns {Promise<T>}
 */
const call = async (method, route, body) => (await request(method, route, body)).json();

export const api = {
  /** @type {() => Promise<Status>} */
  status: () => call("GET", "status"),
  /** @type {(params: Params) => Promise<Overview>} */
  overview: (params) => call("GET", `overview${query(params)}`),
  /** @type {(params: Params) => Promise<Page>} */
  events: (params) => call("GET", `events${query(params)}`),
  /** @type {(params: Params) => Promise<{deleted: number}>} */
  deleteEvents: (params) => call("DELETE", `events${query(params)}`),
  /** @type {(id: number) => Promise<StoredEvent>} */
  event: (id) => call("GET", `events/${id}`),
  /** @type {(id: number, mark: string | null) => Promise<StoredEvent>} */
  mark: (id, mark) => call("PUT", `events/${id}/mark`, { mark }),
  /** @type {(id: number) => Promise<Snippet>} */
  snippet: (id) => call("GET", `events/${id}/snippet`),
  /** @type {(params: Params) => Promise<{groups: Group[], total: number}>} */
  groups: (params) => call("GET", `groups${query(params)}`),
  /** @type {(params: Params, mark: string | null) => Promise<{marked: number}>} */
  markAll: (params, mark) => call("PUT", `mark${query(params)}`, { mark }),
  /** @type {(params: Params) => Promise<Snippet>} */
  groupSnippet: (params) => call("GET", `snippet${query(params)}`),
  /** @type {(params: Params) => Promise<{offenders: Offender[], total: number}>} */
  offenders: (params) => call("GET", `offenders${query(params)}`),
  /** @type {(offender: Offender) => Promise<{was_locked: boolean}>} */
  unlock: (offender) => call("POST", "unlock", offender),
  /** @type {(scan: Record<string, unknown>) => Promise<Verdict>} */
  scan: (scan) => call("POST", "scan", scan),
};
