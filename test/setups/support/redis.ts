import { mkdirSync } from "node:fs";
import { freePort } from "../../support/http.js";

/** `lines` are its config, in which PORT stands for the port. */
export async function startRedis(machine, lines = [], { isSentinel = false, cliFlags = [], port: given } = {}) {
  const port = given ?? (await freePort());
  mkdirSync(machine.path(String(port)), { recursive: true });
  const common = ["port PORT", "bind 127.0.0.1", `dir ${machine.own(machine.path(String(port)))}`];
  const own = isSentinel ? [] : ['save ""', "repl-diskless-sync-delay 0"];
  const file = machine.write(`${port}.conf`, [...common, ...own, ...lines].join("\n").replaceAll("PORT", port));
  const args = isSentinel ? [file, "--sentinel"] : [file];
  const server = await machine.start("redis-server", args, /Ready to accept|\+monitor/);
  return {
    port,
    address: `127.0.0.1:${port}`,
    url: `redis://127.0.0.1:${port}`,
    cli: async (...words) => (await machine.run("redis-cli", "-p", port, ...cliFlags, ...words)).trim(),
    crash: () => server.kill("SIGKILL"),
    freeze: () => server.child.kill("SIGSTOP"),
  };
}

export async function clusterLines() {
  return ["cluster-enabled yes", `cluster-port ${await freePort()}`, "cluster-node-timeout 2000"];
}

/** The lines of a server that has only TLS, with a certificate for `localhost`, and the flags of its client. */
export async function tlsOn(machine) {
  const authority = await machine.certificate("authority");
  const { cert, key } = await machine.certificate("redis", { issuer: "authority", names: "DNS:localhost" });
  const files = [`tls-cert-file ${cert}`, `tls-key-file ${key}`, `tls-ca-cert-file ${authority.cert}`];
  return {
    lines: ["port 0", "tls-port PORT", ...files, "tls-auth-clients no", "tls-replication yes", "tls-cluster yes"],
    cliFlags: ["--tls", "--cacert", authority.cert],
    ca: authority.cert,
    cert,
    key,
  };
}
