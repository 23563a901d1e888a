import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import { describeError, errorCode, UserError } from "../../../base/errors.js";
import { settingsInOptions } from "../../../config/postgres/options.js";
import type { ConnectionSettings, Host, Role } from "../../../config/postgres/settings.js";
import { endpointsOf, keyOf, labelOf, shuffled } from "./endpoints.js";
import { ConnectFailure, showsPrimaryLost, summaryOf, WRONG_ROLE, withCure } from "./failure.js";
import { type Knowledge, knowledgeOf, leave } from "./knowledge.js";
import { Login } from "./login.js";
import { applySettings, type Facts, factsOf, keepsSessions, requireRole, settingsInStartup } from "./session.js";
import { dial, type Endpoint, encrypt, encryptionsFor } from "./transport.js";

/** What a connection is for. "session" is writing, and also LISTEN, session locks and prepared statements. */
export type Needs = "reads" | "writes" | "session";

export interface Found extends Facts {
  login: Login;
  /** It was chosen for taking writes, so it is left once it takes none. */
  mustWrite: boolean;
}

interface Search {
  role: Role;
  startup: Readonly<Record<string, string>>;
  signal: AbortSignal;
}

const TRANSACTION_MODE = "the pooler is in transaction or statement mode";
const POOL_EXHAUSTED =
  "logged in, but no query was answered; a pooler may have no free connection (raise default_pool_size), or no server";

/** Finds the server that fits, among all that the settings name, and opens a session there. */
export class Finder {
  readonly known: Knowledge;
  /** The last session is on a server that was only the second choice. */
  hasSettledForLess = false;
  private readonly roles: readonly Role[];
  private readonly seconds: number;

  /** `usualSeconds` is the time for each address, unless the settings give one. Throws UserError. */
  constructor(
    readonly settings: ConnectionSettings,
    private readonly needs: Needs,
    usualSeconds: number,
  ) {
    this.known = knowledgeOf(settings);
    this.roles = rolesFor(settings.role, needs);
    this.seconds = settings.connectSeconds ?? usualSeconds;
  }

  /** A limit for the whole search, with room for a second address of each name. */
  get longestSeconds(): number {
    return Math.min(86_400, 2 * this.seconds * this.settings.hosts.length * this.roles.length);
  }

  /** `startup` is what a driver would have sent in its first packet. Rejects with ConnectFailure. */
  async open(startup: Search["startup"], signal: AbortSignal): Promise<Found> {
    let failure: unknown;
    for (const [choice, role] of this.roles.entries()) {
      try {
        const found = await this.search({ role, startup, signal });
        this.hasSettledForLess = choice > 0;
        return found;
      } catch (error) {
        failure = error;
        if (errorCode(error) !== WRONG_ROLE) break;
      }
    }
    throw failure;
  }

  /** A new connection to a session's server, for a request to cancel. */
  async reach({ login }: Found, signal: AbortSignal): Promise<Socket> {
    const { endpoint, socket } = login;
    const plain = await dial(endpoint, this.settings, signal);
    return await encrypt(plain, endpoint, this.settings.tls, socket instanceof TLSSocket ? "required" : "none");
  }

  private async search(search: Search): Promise<Found> {
    const { settings, known } = this;
    const failures: { where: string; failure: ConnectFailure }[] = [];
    const failed = (host: Host, error: unknown): [] => {
      failures.push({ where: labelOf(host), failure: withCure(error) });
      return [];
    };
    // There is one primary, so going to it first spares each connection the wait for a host that is gone.
    const seeksPrimary = search.role === "read-write" || search.role === "primary";
    const inOrder = <T>(items: readonly T[], nameOf: (item: T) => string, last: string | undefined): T[] => {
      const rank = (item: T): number => Number(!seeksPrimary || nameOf(item) !== last);
      return (settings.shufflesHosts ? shuffled(items) : items).toSorted((a, b) => rank(a) - rank(b));
    };
    const deposed: string[] = [];
    for (const host of inOrder(settings.hosts, labelOf, known.primary?.host)) {
      const endpoints = await this.inTime(search, () => endpointsOf(host)).catch((error) => failed(host, error));
      for (const endpoint of inOrder(endpoints, keyOf, known.primary?.endpoint)) {
        try {
          const found = await this.openAt(endpoint, search);
          if (seeksPrimary) {
            known.primary = { host: labelOf(host), endpoint: keyOf(endpoint) };
            for (const former of deposed) leave(known, former);
          }
          return found;
        } catch (error) {
          failed(host, error);
          if (showsPrimaryLost(error)) deposed.push(keyOf(endpoint));
        }
      }
    }
    throw summaryOf(failures);
  }

  private openAt(endpoint: Endpoint, search: Search): Promise<Found> {
    let login: Login | undefined;
    const open = async (signal: AbortSignal): Promise<Found> => {
      login = await this.logIn(endpoint, { ...search, signal });
      try {
        return await this.prepare(login, { ...search, signal });
      } catch (error) {
        login.leave();
        throw error;
      }
    };
    return this.inTime(search, open, () => login && new ConnectFailure("POOL_EXHAUSTED", POOL_EXHAUSTED));
  }

  /** Tries with TLS and without, as sslmode says. */
  private async logIn(endpoint: Endpoint, search: Search): Promise<Login> {
    const { settings, known } = this;
    const sendsOptions = settings.options !== "" && !known.refusesOptions;
    const parameters = {
      application_name: search.startup.application_name ?? "",
      ...(sendsOptions && { options: settings.options }),
    };
    const failures: ConnectFailure[] = [];
    for (const encryption of encryptionsFor(endpoint, settings.tls)) {
      const plain = await dial(endpoint, settings, search.signal);
      let socket: Socket | undefined;
      try {
        socket = await encrypt(plain, endpoint, settings.tls, encryption);
        const login = new Login(socket, endpoint, settings);
        await login.start(parameters);
        return login;
      } catch (error) {
        (socket ?? plain).destroy();
        if (sendsOptions && /unsupported startup parameter/i.test(describeError(error))) {
          known.refusesOptions = true;
          return await this.logIn(endpoint, search);
        }
        failures.push(withCure(error));
        const wentWithoutTls = encryption === "offered" && socket === plain;
        const isRefusal = /^(28|08P01|LOGIN_REFUSED)/.test(errorCode(error) ?? "");
        if (wentWithoutTls || (socket && !isRefusal)) break;
      }
    }
    throw summaryOf(failures.map((failure) => ({ where: "", failure })));
  }

  private async prepare(login: Login, search: Search): Promise<Found> {
    const facts = await factsOf(login);
    requireRole(search.role, facts);
    this.known.isPooled = facts.isPooled;
    const { settings: asked, rest } = settingsInOptions(this.settings.options);
    if (this.known.refusesOptions && rest.length > 0) {
      throw new ConnectFailure("BAD_SETTING", "through a pooler, options can only hold settings: -c name=value");
    }
    const settings = { ...(facts.isPooled && asked), ...settingsInStartup(search.startup) };
    if (facts.isPooled) await this.requireSessionMode(login, Object.keys(settings), search);
    await applySettings(login, settings);
    return { ...facts, login, mustWrite: search.role === "read-write" };
  }

  /** In any other mode, a setting would miss our queries and reach those of others. */
  private async requireSessionMode(login: Login, settings: readonly string[], search: Search): Promise<void> {
    const { inSessionMode } = this.known;
    const needsSession = this.needs === "session";
    if (inSessionMode.has(keyOf(login.endpoint)) || (!needsSession && settings.length === 0)) return;
    const other = await this.logIn(login.endpoint, search);
    if (await keepsSessions(login, other).finally(() => other.leave())) {
      inSessionMode.add(keyOf(login.endpoint));
      return;
    }
    const need = needsSession ? "the cache needs LISTEN and session locks" : `${settings.join(", ")} cannot be set`;
    const cure = "set pool_mode = session for this database, or connect to PostgreSQL itself";
    throw new ConnectFailure("TRANSACTION_POOLING", `${TRANSACTION_MODE}, and ${need}; ${cure}`);
  }

  /** Gives `work` one address's time. Its signal fires only if it is cut short. */
  private async inTime<T>(
    { signal }: Search,
    work: (signal: AbortSignal) => Promise<T>,
    causeOfDelay?: () => ConnectFailure | undefined,
  ): Promise<T> {
    signal.throwIfAborted();
    const own = new AbortController();
    let giveUp = (): void => undefined;
    const cutShort = new Promise<never>((_resolve, reject) => {
      giveUp = () => {
        reject(causeOfDelay?.() ?? new ConnectFailure("CONNECT_TIMEOUT", `no answer within ${this.seconds} s`));
        own.abort();
      };
    });
    const timer = setTimeout(giveUp, this.seconds * 1000);
    signal.addEventListener("abort", giveUp);
    try {
      return await Promise.race([cutShort, work(own.signal)]);
    } finally {
      clearTimeout(timer);
      signal.removeEventListener("abort", giveUp);
    }
  }
}

/** The kinds of server to look for, best first. Even a reader is better off on the primary, which never lags. */
function rolesFor(asked: Role | undefined, needs: Needs): Role[] {
  if (needs !== "reads") {
    if (asked !== "standby" && asked !== "read-only") return ["read-write"];
    throw new UserError(`target_session_attrs=${asked} cannot be used, since soapcache writes to this database`);
  }
  if (asked === "prefer-standby") return ["standby", "any"];
  return asked ? [asked] : ["primary", "any"];
}
