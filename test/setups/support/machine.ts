import { execFile } from "node:child_process";
import { chmodSync, chownSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { Running } from "../../support/processes.js";

/** PostgreSQL and PgBouncer refuse to run as root. */
const ACCOUNT = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};

/** A folder with servers that run in it, under one account. */
export class Machine {
  dir = mkdtempSync(join(tmpdir(), "soapcache-setup-"));
  running = [];

  constructor() {
    this.own(this.dir);
  }

  path(...names) {
    return join(this.dir, ...names);
  }

  own(path) {
    if (ACCOUNT.uid) chownSync(path, ACCOUNT.uid, ACCOUNT.gid);
    return path;
  }

  write(name, text, mode = 0o600) {
    writeFileSync(this.path(name), text);
    chmodSync(this.path(name), mode);
    return this.own(this.path(name));
  }

  get options() {
    return { ...ACCOUNT, cwd: this.dir, env: { PATH: `${process.env.PATH}:/usr/sbin`, LC_ALL: "C" } };
  }

  async run(command, ...args) {
    return (await promisify(execFile)(command, args.map(String), this.options)).stdout;
  }

  async start(command, args, ready, stopSignal = "SIGKILL") {
    const server = new Running(command, args.map(String), this.options);
    this.running.push(() => server.kill(stopSignal));
    await server.printed(ready);
    return server;
  }

  /** Makes `<name>.crt` and `<name>.key`. With no `issuer`, they are an authority's. */
  async certificate(name, { issuer, commonName = name, names } = {}) {
    const fixed = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(" ");
    const issued = issuer ? `-CA ${issuer}.crt -CAkey ${issuer}.key -addext basicConstraints=CA:false`.split(" ") : [];
    const named = names ? ["-addext", `subjectAltName=${names}`] : [];
    const files = ["-subj", `/CN=${commonName}`, "-out", `${name}.crt`, "-keyout", `${name}.key`];
    await this.run("openssl", ...fixed, ...issued, ...named, ...files);
    return { cert: this.path(`${name}.crt`), key: this.path(`${name}.key`) };
  }

  async stop() {
    await Promise.all(this.running.map((stop) => stop()));
    rmSync(this.dir, { recursive: true, force: true });
  }
}

export function machineIn(world) {
  const machine = new Machine();
  world.cleanups.push(() => machine.stop());
  return machine;
}
