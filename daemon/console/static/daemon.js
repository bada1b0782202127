// All that the page asks of the daemon. Addresses are relative, so a proxy may serve it under any path.

const ANSWER_MS = 15000;
const SILENT_S = 4; // eight pulses
const LATE_S = 5;
const RETRY_S = 2;
const CLOCK_DRIFT = 1e-3; // far more than two machines' clocks part by

const seconds = () => performance.now() / 1000;

// A page's own address may hold a user's name, and fetch refuses those.
const address = (path) => new URL(path, location.origin + location.pathname);

/** The JSON answer. An error has the daemon's reason, and the HTTP `status` if there was one. */
export async function ask(path, options = {}) {
  let response, answer;
  try {
    response = await fetch(address(path), { signal: AbortSignal.timeout(ANSWER_MS), ...options });
    answer = await response.json();
  } catch {
    throw new Error("the daemon does not answer");
  }
  if (!response.ok) throw Object.assign(new Error(answer.error), { status: response.status });
  return answer;
}

/** The stream of the board's parts. A hidden page lets go of it, and so costs the daemon nothing. */
export class Link {
  parts = {};
  #source = null;
  #openedAt = -Infinity;
  #heardAt = -Infinity;
  #leastLag = Infinity;
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
    setInterval(() => this.#tend(), 500);
    document.addEventListener("visibilitychange", () => this.#tend());
  }

  /** For how long nothing has come. */
  get silence() {
    return seconds() - this.#heardAt;
  }

  get isLost() {
    return this.silence > SILENT_S;
  }

  #tend() {
    const waited = seconds() - this.#openedAt;
    if (document.hidden) this.#close();
    else if (this.#source ? this.isLost && waited > 2 * SILENT_S : waited > RETRY_S) this.open();
    if (this.isLost) this.#onChange();
  }

  #close() {
    this.#source?.close();
    this.#source = null;
  }

  open() {
    this.#close();
    [this.#openedAt, this.#leastLag] = [seconds(), Infinity];
    this.#source = new EventSource(address("console/events"));
    this.#source.onmessage = (event) => this.#take(JSON.parse(event.data));
    this.#source.onerror = () => this.#close();
  }

  #take(news) {
    if (news.edition && this.parts.edition && news.edition !== this.parts.edition) return location.reload();
    if (!news.pulse) return;
    // Events that waited in a buffer on the way would pass for new ones.
    const lag = seconds() * (1 - CLOCK_DRIFT) - news.pulse.clock_s;
    this.#leastLag = Math.min(this.#leastLag, lag);
    if (lag - this.#leastLag > LATE_S) return this.#close();
    Object.assign(this.parts, news);
    this.#heardAt = seconds();
    this.#onChange();
  }
}
