import { lookup } from "node:dns/promises";
import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { type Host, SOCKET_FOLDERS } from "../../../config/postgres/settings.js";
import { type Endpoint, isLocalSocket } from "./transport.js";

/** A name is looked up for each connection, since a failover may have moved it. */
export async function endpointsOf({ name, address, port }: Host): Promise<Endpoint[]> {
  const socketIn = (folder: string): Endpoint => ({
    name: folder,
    address: `${folder.replace(/^@/, "\0")}/.s.PGSQL.${port}`,
    port,
  });
  if (address) return [{ name: name || address, address, port }];
  if (/^[/@]/.test(name)) return [socketIn(name)];
  if (isIP(name)) return [{ name, address: name, port }];
  if (name) return (await lookup(name, { all: true })).map((found) => ({ name, address: found.address, port }));
  // With no host, libpq takes the socket, and version 0.1.0 took localhost.
  const sockets = SOCKET_FOLDERS.map(socketIn).filter((endpoint) => existsSync(endpoint.address));
  return [...sockets, ...(await endpointsOf({ name: "localhost", address, port }))];
}

export function labelOf({ name, port }: Pick<Endpoint, "name" | "port">): string {
  return `${name.includes(":") ? `[${name}]` : name || "localhost"}:${port}`;
}

export function keyOf(endpoint: Endpoint): string {
  return isLocalSocket(endpoint) ? endpoint.address : `${endpoint.address} ${endpoint.port}`;
}

export function shuffled<T>(items: readonly T[]): T[] {
  const drawn = items.map((item) => ({ item, lot: Math.random() }));
  return drawn.sort((a, b) => a.lot - b.lot).map(({ item }) => item);
}
