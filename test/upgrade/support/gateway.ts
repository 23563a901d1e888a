import { expect } from "vitest";
import { post, send } from "../../support/http.js";
import { eventually } from "./eventually.js";

/** A running gateway of either version. A request is an envelope, or `{ body, headers, path }`. */
export class Gateway {
  constructor(running, adminToken) {
    Object.assign(this, { running, adminToken, url: running.url, adminUrl: running.adminUrl });
  }

  call(service, request, moreHeaders = {}) {
    const { body, headers, path = "" } = typeof request === "string" ? { body: request } : request;
    return post(`${this.url}/${service}${path}`, body, { headers: { ...headers, ...moreHeaders } });
  }

  /** A call whose reply must be stored, or what is tested afterwards would prove nothing. */
  async store(service, request, moreHeaders) {
    const reply = await this.call(service, request, moreHeaders);
    expect(reply.cache, `the reply from ${service}`).toMatch(/; stored/);
    return reply;
  }

  /**
   * A call for a reply that should be cached. On a busy machine a lookup may give up on the table and go live, so
   * the entry is first drawn into memory by requests that cannot reach the provider.
   */
  async recall(service, request, { stale = false } = {}) {
    const demand = { "Cache-Control": stale ? "only-if-cached, max-stale" : "only-if-cached" };
    for (let attempt = 0; attempt < 10; attempt++) {
      if ((await this.call(service, request, demand)).status === 200) break;
    }
    return await this.call(service, request);
  }

  health() {
    return this.api("GET", "/api/health");
  }

  async queueDepth() {
    return (await this.health()).queue.depth;
  }

  async pauseManager() {
    await this.api("POST", "/api/manager/pause");
  }

  /** Lets the manager go on, and waits until it has taken every job. */
  async drainQueue() {
    await this.api("POST", "/api/manager/continue");
    await eventually(() => this.queueDepth(), 0);
  }

  async api(method, path) {
    const headers = { Authorization: `Bearer ${this.adminToken}` };
    const { status, text } = await send(this.adminUrl + path, { method, headers });
    expect(status, `${method} ${path}: ${text}`).toBe(200);
    return JSON.parse(text);
  }

  async stop() {
    const { code, stdout, stderr } = await this.running.kill();
    expect(code, stdout + stderr).toBe(0);
  }

  async crash() {
    await this.running.kill("SIGKILL");
  }
}
