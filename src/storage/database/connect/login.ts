import type { Socket } from "node:net";
import { dirname } from "node:path";
import { TLSSocket } from "node:tls";
import pg from "pg";
import { errorCode } from "../../../base/errors.js";
import { flawOfPassfile, passwordIn } from "../../../config/postgres/files.js";
import { type ConnectionSettings, type LoginMethod, SOCKET_FOLDERS } from "../../../config/postgres/settings.js";
import { ConnectFailure } from "./failure.js";
import { type Endpoint, isLocalSocket } from "./transport.js";

const METHODS: Record<string, LoginMethod> = {
  authenticationCleartextPassword: "password",
  authenticationMD5Password: "md5",
  authenticationSASL: "scram-sha-256",
};
const SOCKET_EVENTS = ["data", "end", "error", "close"];

interface ServerMessage {
  name: string;
  mechanisms?: string[];
  parameterName: string;
  parameterValue: string;
  processID: number;
  secretKey: number;
}

/** Logs in on an open socket and runs the first queries, with `pg` for the protocol. Then it gives the socket up. */
export class Login {
  readonly parameters: Record<string, string> = {};
  /** What a request to cancel must quote. A pooler makes up its own. */
  key = { pid: 0, secret: 0 };
  private method: LoginMethod = "none";
  private isBound = false;
  private isProven = false;
  private readonly client: pg.Client;
  private readonly formerListeners: unknown[];

  constructor(
    readonly socket: Socket,
    readonly endpoint: Endpoint,
    private readonly settings: ConnectionSettings,
  ) {
    this.formerListeners = SOCKET_EVENTS.flatMap((event) => socket.listeners(event));
    const config = {
      stream: () => socket,
      user: settings.user,
      password: () => this.password(),
      ssl: false,
      sslnegotiation: "postgres",
      enableChannelBinding: this.mayBind,
    };
    this.client = new pg.Client(config as pg.ClientConfig).on("error", () => undefined);
    this.client.connection.on("message", (message: ServerMessage) => this.note(message));
  }

  async start(parameters: Record<string, string>): Promise<void> {
    const { socket, client } = this;
    const { user, database } = this.settings;
    // pg would open the socket, and fill in the first packet from the environment.
    Object.assign(socket, { connect: () => process.nextTick(() => client.connection.emit("connect")) });
    Object.assign(client, { getStartupConf: () => ({ user, database, ...parameters }) });
    const connected = client.connect();
    this.containParser();
    await connected.catch(explain);
    this.requireMethod();
    if (this.method === "scram-sha-256" && !this.isProven) {
      throw new ConnectFailure("LOGIN_REFUSED", "the server did not prove that it knows the password");
    }
  }

  /** The first row of the last statement. */
  async ask<Row>(query: string): Promise<Row> {
    const results = await this.client.query(query).catch(explain);
    return [results].flat().at(-1)?.rows[0] as Row;
  }

  /** The socket, paused, with nobody reading it. */
  release(): Socket {
    const { socket } = this;
    for (const event of SOCKET_EVENTS) {
      const added = socket.listeners(event).filter((listener) => !this.formerListeners.includes(listener));
      for (const listener of added) socket.off(event, listener as () => void);
    }
    return socket.pause();
  }

  /** Says goodbye, so that the server logs no lost client. */
  leave(): void {
    this.client.end().catch(() => undefined);
    this.socket.destroySoon();
  }

  /** pg's parser throws at a way of logging in that it does not know, which would end the process. */
  private containParser(): void {
    const { socket } = this;
    const parse = socket.listeners("data").at(-1) as (data: Buffer) => void;
    socket.off("data", parse).on("data", (data: Buffer) => {
      try {
        parse(data);
      } catch (error) {
        socket.destroy(error as Error);
      }
    });
  }

  private get mayBind(): boolean {
    return this.socket instanceof TLSSocket && this.settings.channelBinding !== "disable";
  }

  private note(message: ServerMessage): void {
    const { name, mechanisms } = message;
    this.method = METHODS[name] ?? this.method;
    if (name in METHODS) this.isBound = this.mayBind && !!mechanisms?.includes("SCRAM-SHA-256-PLUS");
    if (name === "authenticationSASLFinal") this.isProven = true;
    if (name === "parameterStatus") this.parameters[message.parameterName] = message.parameterValue;
    if (name === "backendKeyData") this.key = { pid: message.processID, secret: message.secretKey };
  }

  private requireMethod(): void {
    const { loginMethods, channelBinding } = this.settings;
    if (!loginMethods.includes(this.method)) {
      throw new ConnectFailure("LOGIN_REFUSED", `require_auth rules out the server's method, "${this.method}"`);
    }
    if (channelBinding === "require" && !this.isBound) {
      throw new ConnectFailure("LOGIN_REFUSED", "channel_binding=require needs a server with TLS and SCRAM");
    }
  }

  /** No password leaves for a method that the settings rule out. */
  private password(): string {
    this.requireMethod();
    const { passfile, database, user } = this.settings;
    const { name, address, port } = this.endpoint;
    const isUsualSocket = isLocalSocket(this.endpoint) && SOCKET_FOLDERS.includes(dirname(address));
    const hosts = isUsualSocket ? [name, "localhost"] : [name];
    const password = this.settings.password ?? passwordIn(passfile, { hosts, port, database, user });
    if (password) return password;
    const cure = flawOfPassfile(passfile) ?? `give it in the URL, in PGPASSWORD or in ${passfile}`;
    throw new ConnectFailure("NO_PASSWORD", `the server asks for the password of "${user}"; ${cure}`);
  }
}

function explain(error: Error): never {
  if (!errorCode(error) && error.message.startsWith("Connection terminated")) {
    throw new ConnectFailure("CONNECTION_CLOSED", "the server closed the connection");
  }
  if (/^Unknown authentication|^SASL: Only mechanism/.test(error.message)) {
    const cure = "allow a password or a client certificate in pg_hba.conf";
    throw new ConnectFailure("LOGIN_REFUSED", `GSSAPI, SSPI and OAuth logins are not supported; ${cure}`);
  }
  throw error;
}
