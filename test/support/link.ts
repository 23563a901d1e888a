import { once } from "node:events";
import net from "node:net";
import { listen } from "./http.js";

/** A TCP relay in front of a server on this machine, which a test can cut or freeze. */
export class Link {
  sockets = new Set();
  frozen = false;
  port = 0;

  constructor(target) {
    this.target = new URL(target);
    this.server = net.createServer((near) => {
      const far = net.connect(Number(this.target.port), "127.0.0.1");
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        this.sockets.add(from);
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
    if (!this.server.listening) this.port = await listen(this.server, this.port);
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

  /** The present connections lose all data for good, as behind a firewall that forgot them. New ones work. */
  silence() {
    for (const socket of this.sockets) socket.silenced = true;
  }
}
