import { randomInt } from "node:crypto";
import type { Socket } from "node:net";
import { type SecureContext, TLSSocket } from "node:tls";
import { Batch, MOST_PARALLELISM, requestSchema } from "./batch.js";
import { MECHANISM, type Scram } from "./scram.js";
import type { SqlCall } from "./sql-calls.js";
import type { SqlResult } from "./sql-result.js";
import {
  CANCEL_REQUEST,
  cString,
  errorResponse,
  Framer,
  GSS_REQUEST,
  int32,
  type Message,
  message,
  ProtocolViolation,
  READY,
  resultSet,
  SSL_REQUEST,
} from "./wire.js";

export interface SessionDeps {
  scram: Scram;
  tls: SecureContext | undefined;
  /** The largest message of a client that has logged in. */
  messageLimit: number;
  call(call: SqlCall): Promise<SqlResult>;
}

class Closed extends Error {}

const LOGIN_LIMIT = 10_000;
const LOGIN_MS = 10_000;
const COLUMNS = ["ordinal", "outcome", "payload", "fault_code", "fault"];
/** What libpq expects to be told. */
const PARAMETERS = {
  server_version: "15.0",
  server_encoding: "UTF8",
  client_encoding: "UTF8",
  standard_conforming_strings: "on",
};

/** One connection from dblink: start-up, login, then one simple query at a time. */
export class Session {
  /** A statement's calls are under way. */
  batch: Batch | undefined;
  private readonly framer = new Framer();
  private wake: (() => void) | undefined;

  constructor(
    private socket: Socket,
    private readonly deps: SessionDeps,
  ) {
    this.attach();
  }

  /** Resolves when the connection has ended. */
  async run(): Promise<void> {
    const timer = setTimeout(() => this.close(), LOGIN_MS);
    try {
      if ((await this.startUp()) && (await this.logIn())) {
        clearTimeout(timer);
        await this.answerQueries();
      }
    } catch (error) {
      if (error instanceof ProtocolViolation) this.socket.write(errorResponse("FATAL", "08P01", error.message));
      else if (!(error instanceof Closed)) throw error;
    } finally {
      clearTimeout(timer);
      this.batch = undefined;
      // What the client still sends is read and dropped for a moment, so that it gets the error and not a reset.
      this.socket.removeAllListeners("data").end().resume();
      setTimeout(() => this.close(), 2000).unref();
    }
  }

  close(): void {
    this.socket.destroy();
  }

  private async startUp(): Promise<boolean> {
    for (let attempts = 0; attempts < 3; attempts++) {
      const { body } = await this.read(false, LOGIN_LIMIT);
      const code = body.length >= 4 ? body.readInt32BE(0) : 0;
      // No answer takes long, so there is never anything to cancel.
      if (code === CANCEL_REQUEST) return false;
      if (code === SSL_REQUEST && this.deps.tls && !(this.socket instanceof TLSSocket)) this.startTls(this.deps.tls);
      else if (code === SSL_REQUEST || code === GSS_REQUEST) this.socket.write("N");
      else if (code >> 16 !== 3) break;
      else {
        if (this.deps.tls && !(this.socket instanceof TLSSocket))
          throw new ProtocolViolation("the bridge requires TLS");
        const options = body
          .toString("utf8", 4)
          .split("\0")
          .filter((word, index) => index % 2 === 0 && word.startsWith("_pq_."));
        if (code !== 3 << 16 || options.length > 0)
          this.socket.write(message("v", int32(3 << 16), int32(options.length), ...options.map(cString)));
        return true;
      }
    }
    throw new ProtocolViolation("the bridge speaks version 3 of the PostgreSQL protocol");
  }

  private startTls(secureContext: SecureContext): void {
    // Bytes sent before the handshake must not pass for encrypted ones (CVE-2021-23214).
    if (this.framer.buffered > 0) throw new ProtocolViolation("unencrypted data followed the SSL request");
    this.socket.removeAllListeners("data").write("S");
    this.socket = new TLSSocket(this.socket, { isServer: true, secureContext });
    this.attach();
  }

  private async logIn(): Promise<boolean> {
    const authentication = (step: number, ...parts: Buffer[]): Buffer => message("R", int32(step), ...parts);
    const response = async (): Promise<Buffer> => {
      const { type, body } = await this.read(true, LOGIN_LIMIT);
      if (type !== "p") throw new ProtocolViolation("a password is required");
      return body;
    };
    this.socket.write(authentication(10, cString(MECHANISM), cString("")));
    const first = await response();
    const named = cString(MECHANISM);
    if (!first.subarray(0, named.length).equals(named))
      throw new ProtocolViolation(`the mechanism must be ${MECHANISM}`);
    const challenge = this.deps.scram.challenge(first.toString("utf8", named.length + 4));
    this.socket.write(authentication(11, Buffer.from(challenge.text)));

    const signature = challenge.verify((await response()).toString());
    if (!signature) {
      this.socket.write(
        errorResponse("FATAL", "28P01", "password authentication failed; run soapcache sql install again"),
      );
      return false;
    }
    const parameters = Object.entries(PARAMETERS).map((pair) => message("S", ...pair.map(cString)));
    const cancelKey = message("K", int32(process.pid), int32(randomInt(2 ** 31)));
    this.socket.write(
      Buffer.concat([authentication(12, Buffer.from(signature)), authentication(0), ...parameters, cancelKey, READY]),
    );
    return true;
  }

  private async answerQueries(): Promise<void> {
    for (;;) {
      const { type, body } = await this.read(true, this.deps.messageLimit);
      if (type === "X") return;
      if (type !== "Q") throw new ProtocolViolation("the bridge takes simple queries only");
      const answer = await this.answer(body.toString("latin1", 0, body.length - 1));
      // Waiting here keeps a client that does not read from piling up answers.
      await new Promise((resolve) => this.socket.write(answer, resolve));
    }
  }

  /** "ping" tests the connection, "more" goes on with the batch, and anything else is a new request. */
  private async answer(query: string): Promise<Buffer> {
    if (query !== "more") this.batch = query === "ping" ? undefined : this.batchOf(query);
    if (query === "ping") return Buffer.concat([message("C", cString("OK")), READY]);
    if (!this.batch) {
      const text = `the bridge takes only the requests of soapcache's SQL functions, with a parallelism from 1 to ${MOST_PARALLELISM}`;
      return Buffer.concat([errorResponse("ERROR", "22023", text), READY]);
    }
    const { finished, more } = await this.batch.collect();
    if (!more) this.batch = undefined;
    // Base64, because dblink takes text to be in its own database's encoding.
    const base64 = (text: string | undefined): string | undefined =>
      text === undefined ? text : Buffer.from(text).toString("base64");
    const rows = finished.map((row) => [
      String(row.ordinal),
      row.outcome,
      ...[row.payload, row.faultCode, row.fault].map(base64),
    ]);
    return resultSet(COLUMNS, more ? [...rows, ["0", "more", undefined, undefined, undefined]] : rows);
  }

  private batchOf(query: string): Batch | undefined {
    try {
      return new Batch(requestSchema.parse(JSON.parse(Buffer.from(query, "base64").toString())), this.deps.call);
    } catch {
      return undefined;
    }
  }

  private attach(): void {
    const wake = (): void => {
      this.batch?.interrupt();
      this.wake?.();
    };
    this.socket.on("error", wake).on("close", wake).on("end", wake);
    this.socket.on("data", (chunk: Buffer) => {
      this.framer.push(chunk);
      if (!this.wake) this.socket.pause();
      wake();
    });
  }

  private async read(typed: boolean, limit: number): Promise<Message> {
    for (;;) {
      const next = this.framer.next(typed, limit);
      if (next) return next;
      if (this.socket.destroyed || this.socket.readableEnded) throw new Closed();
      await new Promise<void>((resolve) => {
        this.wake = resolve;
        this.socket.resume();
      });
      this.wake = undefined;
    }
  }
}
