import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import {
  chownSync,
  closeSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join, relative } from "node:path";
import { type Account, type Binaries, findBinaries, isOpenToOthers, serverAccount } from "./binaries.js";

export const SUPERUSER = "soapcache";
const MAJOR = "18";

/** The files of the embedded PostgreSQL, and the programs that work on them. */
export class Cluster {
  private readonly home: string;
  private readonly data: string;
  private readonly logFile: string;

  constructor(dataDir: string) {
    this.home = join(dataDir, "postgres");
    this.data = join(this.home, MAJOR);
    this.logFile = join(dataDir, "postgres.log");
  }

  /** The server that has these files open, from its lock file (PostgreSQL's src/include/utils/pidfile.h). */
  server(): { pid: number; port: number } | undefined {
    const lines = readIfPresent(join(this.data, "postmaster.pid"))?.split("\n") ?? [];
    const [pid, port] = [Number(lines[0]), Number(lines[3])];
    return isRunning(pid, "postgres") ? { pid, port } : undefined;
  }

  /** The port of the last start, so that the URL can stay the same. */
  lastPort(): number | undefined {
    const port = /"-p" "(\d+)"/.exec(readIfPresent(join(this.data, "postmaster.opts")) ?? "")?.[1];
    return port ? Number(port) : undefined;
  }

  /** Starts the server, after creating the files if need be. The process outlives a crash of this one. */
  async launch(port: number, password: string): Promise<ChildProcess> {
    const account = serverAccount();
    const binaries = await findBinaries(account);
    mkdirSync(this.home, { recursive: true, mode: 0o700 });
    handOver(this.home, account);
    writeFileSync(this.logFile, "", { mode: 0o600 });
    if (!existsSync(this.data)) await this.initialise(binaries, account, password);
    // PostgreSQL would refuse to start if the dead server's process id has since been given to another program.
    if (!this.server()) rmSync(join(this.data, "postmaster.pid"), { force: true });

    const settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", "max_connections=200"];
    // A copy of the files has another time. log_place() in sql/007_log.sql reads it.
    settings.push(`soapcache.files_made_at=${statSync(join(this.data, "PG_VERSION")).birthtime.toISOString()}`);
    const quiet = ["log_checkpoints=off", "log_min_error_statement=panic", "log_error_verbosity=terse"];
    return this.run(binaries.postgres, account, (path) => [
      ...["-D", path(this.data), "-p", String(port)],
      ...[...settings, ...quiet].flatMap((setting) => ["-c", setting]),
    ]);
  }

  lastLogLine(): string {
    const lines = (readIfPresent(this.logFile) ?? "").trim().split("\n");
    return lines.findLast((line) => /FATAL|PANIC|error/.test(line)) ?? lines.at(-1) ?? "";
  }

  /** Made aside and moved into place, so that an interrupted start leaves no half-made cluster. */
  private async initialise(binaries: Binaries, account: Account | undefined, password: string): Promise<void> {
    const draft = mkdtempSync(join(this.home, "new-"));
    try {
      writeFileSync(join(draft, "password"), password, { mode: 0o600 });
      handOver(draft, account);
      const initdb = this.run(binaries.initdb, account, (path) => [
        ...["-D", path(join(draft, "data")), "--pwfile", path(join(draft, "password"))],
        ...["-U", SUPERUSER, "--auth=scram-sha-256", "--encoding=UTF8", "--locale=C"],
        ...["--locale-provider=builtin", "--builtin-locale=C.UTF-8"],
      ]);
      const [code] = await once(initdb, "exit");
      if (code !== 0) throw new Error(this.lastLogLine());
      if (!existsSync(this.data)) renameSync(join(draft, "data"), this.data);
    } finally {
      rmSync(draft, { recursive: true, force: true });
    }
  }

  /**
   * The server's user may not be able to walk to the files, as under /root. It is then given the open folder and
   * reaches it through /proc, which spares us opening anybody's folders to others.
   */
  private run(
    program: string,
    account: Account | undefined,
    args: (path: (file: string) => string) => string[],
  ): ChildProcess {
    const log = openSync(this.logFile, "a");
    const hidden = account && process.platform === "linux" && !isOpenToOthers(join(this.home, ".."));
    const handles = hidden ? [log, openSync(this.home, "r")] : [log];
    const path = (file: string): string => (hidden ? join("/proc/self/fd/3", relative(this.home, file)) : file);
    try {
      // Detached, so that Ctrl-C reaches the gateway alone and it can drain before the server stops.
      return spawn(program, args(path), {
        ...account,
        cwd: "/",
        env: { PATH: process.env.PATH, SYSTEMROOT: process.env.SYSTEMROOT, LC_ALL: "C" },
        detached: true,
        windowsHide: true,
        stdio: ["ignore", log, ...handles],
      });
    } finally {
      for (const handle of handles) closeSync(handle);
    }
  }
}

/** Gives a folder to the server's user, with its contents if it was somebody else's. */
function handOver(folder: string, account: Account | undefined): void {
  if (!account || statSync(folder).uid === account.uid) return;
  for (const name of [...readdirSync(folder, { recursive: true, encoding: "utf8" }), ""]) {
    chownSync(join(folder, name), account.uid, account.gid);
  }
}

export function readIfPresent(file: string): string | undefined {
  return existsSync(file) ? readFileSync(file, "utf8") : undefined;
}

/** Where /proc can tell, a zombie does not count, nor a process with another name than the one given. */
export function isRunning(pid: number, name?: string): boolean {
  if (!(pid > 0)) return false;
  try {
    process.kill(pid, 0);
    if (process.platform !== "linux") return true;
    const [, command, state] = /\((.*)\) (\S)/.exec(readFileSync(`/proc/${pid}/stat`, "utf8")) ?? [];
    return state !== "Z" && (name === undefined || command === name);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === "EPERM";
  }
}

/** When a process started, where /proc can tell (field 22 of `stat`). It tells a process from a later one with its id. */
export function startOf(pid: number): string {
  return (
    readIfPresent(`/proc/${pid}/stat`)
      ?.replace(/^.*\) /s, "")
      .split(" ")[19] ?? ""
  );
}
