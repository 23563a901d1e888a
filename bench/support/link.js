import { once } from "node:events";
import net from "node:net";

/** A TCP relay in front of a server on this machine, which a test can cut or freeze. */
export class Link {
  sockets = new Set();
  frozen = false;
  port = 0;

  constructor(target) {
    this.target = new URL(target);
    this.server = net.createServer((near) => {
      const far = net.connect(Number(this.target.port), "127.0.0.1");
      const pair = { start: "" };
      near.on("data", (data) => {
        if (pair.start.length < 4096) pair.start += data.toString("latin1", 0, 4096);
      });
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        this.sockets.add(Object.assign(from, { pair }));
        from.setNoDelay(true);
        from.on("data", (data) => from.silenced || to.write(data)).on("error", () => undefined);
        from.on("close", () => {
          this.sockets.delete(from);
          if (!from.silenced) to.end();
        });
        if (this.frozen) from.pause();
      }
    });
  }

  get url() {
    return Object.assign(new URL(this.target), { port: this.port }).href;
  }

  /** Also mends a cut or frozen link. */
  async open() {
    this.frozen = false;
    for (const socket of this.sockets) socket.resume();
    if (!this.server.listening) await once(this.server.listen(this.port, "127.0.0.1"), "listening");
    this.port = this.server.address().port;
    return this;
  }

  /** Connections are reset and new ones refused. */
  async cut() {
    if (!this.server.listening) return;
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
    await once(this.server, "close");
  }

  /** Nothing passes and nothing fails, until `open`. */
  freeze() {
    this.frozen = true;
    for (const socket of this.sockets) socket.pause();
  }

  /**
   * The present connections lose all data for good, as behind a firewall that forgot them. New ones work.
   * With a pattern, only those do whose client began by sending it.
   */
  silence(pattern = /^/) {
    const chosen = [...this.sockets].filter(({ pair }) => pattern.test(pair.start));
    if (chosen.length === 0) throw new Error(`no connection has sent ${pattern}`);
    for (const socket of chosen) socket.silenced = true;
  }
}
