import type { Socket } from "node:net";
import { Duplex } from "node:stream";
import { keyOf } from "./endpoints.js";
import { withCure } from "./failure.js";
import type { Finder, Found } from "./finder.js";
import { leave } from "./knowledge.js";
import type { Login } from "./login.js";
import { cancelledBy, greetingOf, parametersIn, ReadOnlyWatch } from "./wire.js";

type Done = (error?: Error | null) => void;

/** A request to cancel comes on a new line, and must go to the server that has the session. */
const sessions = new Map<string, Found>();
const nameOf = ({ pid, secret }: Login["key"]): string => `${pid} ${secret}`;

/**
 * What a driver takes for its socket. The driver's first packet starts the finder, and is answered as by a server that
 * needs no password. From then on bytes pass unchanged. So no driver reads a setting, and no two can disagree.
 */
export class Line extends Duplex {
  private socket: Socket | undefined;
  private isCancelling = false;
  private keepsProcessAlive = true;
  private readonly opening = new AbortController();

  constructor(private readonly finder: Finder) {
    super();
    this.once("end", () => this.destroy());
  }

  connect(): void {
    process.nextTick(() => this.emit("connect"));
  }

  /** The finder has seen to this. */
  setNoDelay(): void {}

  /** And to this, as the settings say. */
  setKeepAlive(): void {}

  ref(): void {
    this.keepsProcessAlive = true;
    this.socket?.ref();
  }

  unref(): void {
    this.keepsProcessAlive = false;
    this.socket?.unref();
  }

  override _writev(chunks: { chunk: Buffer }[], done: Done): void {
    const { socket } = this;
    if (!socket) {
      const opened = this.open(Buffer.concat(chunks.map(({ chunk }) => chunk)));
      opened.then(() => done()).catch((error: unknown) => done(withCure(error)));
      return;
    }
    socket.cork();
    for (const { chunk } of chunks) socket.write(chunk);
    socket.uncork();
    if (socket.writableNeedDrain) socket.once("drain", done);
    else done();
  }

  override _read(): void {
    this.socket?.resume();
  }

  /** PgBouncer drops a request to cancel whose sender has hung up. */
  override _final(done: Done): void {
    if (!this.isCancelling) this.socket?.end();
    done();
  }

  override _destroy(error: Error | null, done: Done): void {
    if (this.socket) this.socket.destroy();
    else this.opening.abort();
    done(error);
  }

  private async open(packet: Buffer): Promise<void> {
    const { finder, opening } = this;
    const cancelled = cancelledBy(packet);
    if (!cancelled) return this.serve(await finder.open(parametersIn(packet), opening.signal));
    this.isCancelling = true;
    const session = sessions.get(nameOf(cancelled));
    if (session) this.attach(await finder.reach(session, opening.signal)).write(packet);
    else this.push(null);
  }

  private serve(found: Found): void {
    const { login, mustWrite } = found;
    const { writers } = this.finder.known;
    const socket = this.attach(login.release());
    if (socket.destroyed) return;
    sessions.set(nameOf(login.key), found);
    socket.once("close", () => {
      sessions.delete(nameOf(login.key));
      writers.delete(socket);
    });
    this.push(greetingOf(login));
    if (!mustWrite) return;

    const endpoint = keyOf(login.endpoint);
    const watch = new ReadOnlyWatch();
    writers.set(socket, endpoint);
    socket.on("data", (chunk: Buffer) => {
      if (watch.read(chunk)) leave(this.finder.known, endpoint);
    });
  }

  private attach(socket: Socket): Socket {
    this.socket = socket;
    if (this.destroyed || socket.destroyed) {
      this.destroy();
      return socket.destroy();
    }
    if (!this.keepsProcessAlive) socket.unref();
    socket.on("data", (chunk: Buffer) => this.push(chunk) || socket.pause());
    socket.on("error", (error) => this.destroy(error)).on("close", () => this.push(null));
    return socket.resume();
  }
}
