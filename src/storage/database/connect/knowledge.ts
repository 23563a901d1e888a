import type { Socket } from "node:net";
import { LRUCache } from "lru-cache";
import type { ConnectionSettings } from "../../../config/postgres/settings.js";

/** What this process's connections to one database have found out, for each other. */
export interface Knowledge {
  /** Where the primary was last found. */
  primary?: { host: string; endpoint: string };
  isPooled: boolean;
  /** A pooler has refused `options` in the first packet. */
  refusesOptions: boolean;
  /** The endpoints whose pooler has been seen to keep sessions. */
  inSessionMode: Set<string>;
  /** The open sessions that need writes, with their endpoints. */
  writers: Map<Socket, string>;
}

const known = new LRUCache<string, Knowledge>({ max: 100 });

/** Ends the sessions that write to a server which is no longer the primary. Each would find out by failing a write. */
export function leave({ writers }: Knowledge, endpoint: string): void {
  for (const [socket, itsEndpoint] of writers) if (itsEndpoint === endpoint) socket.destroy();
}

export function knowledgeOf({ hosts, database, user }: ConnectionSettings): Knowledge {
  const name = JSON.stringify([hosts, database, user]);
  const knowledge = known.get(name) ?? {
    isPooled: false,
    refusesOptions: false,
    inSessionMode: new Set(),
    writers: new Map(),
  };
  known.set(name, knowledge);
  return knowledge;
}
