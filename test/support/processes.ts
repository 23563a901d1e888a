import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const CLI = join(fileURLToPath(new URL("../..", import.meta.url)), "dist/cli/main.js");

/** A child process whose output can be waited for. */
export class Running {
  stdout = "";
  stderr = "";

  constructor(command, args, options = {}) {
    this.child = spawn(command, args, { stdio: ["ignore", "pipe", "pipe"], ...options });
    for (const stream of ["stdout", "stderr"]) {
      this.child[stream].setEncoding("utf8").on("data", (data) => {
        this[stream] += data;
        this.child.emit("output");
      });
    }
    // A crash would otherwise show only as a refused connection.
    this.child.on("close", () => /\n +at /.test(this.stderr) && console.error(this.stderr));
    this.exited = once(this.child, "close").then(([code]) => ({ code, stdout: this.stdout, stderr: this.stderr }));
  }

  async printed(pattern) {
    const died = this.exited.then(() => "died");
    while (!pattern.test(this.stdout + this.stderr)) {
      if ((await Promise.race([once(this.child, "output"), died])) === "died") {
        throw new Error(`the process ended before printing ${pattern}:\n${this.stdout}${this.stderr}`);
      }
    }
    return pattern.exec(this.stdout + this.stderr);
  }

  /** For `soapcache serve`: waits until it is ready, and takes its addresses from the log. */
  async ready() {
    const { url, admin } = JSON.parse((await this.printed(/^.*soapcache is ready.*$/m))[0]);
    return Object.assign(this, { url, adminUrl: admin });
  }

  kill(signal = "SIGTERM") {
    this.child.kill("SIGCONT");
    this.child.kill(signal);
    return this.exited;
  }
}

export async function startRedis(port, dir) {
  const args = ["--port", port, "--bind", "127.0.0.1", "--dir", dir, "--save", "", "--appendonly", "yes"];
  const redis = new Running("redis-server", args.map(String));
  await redis.printed(/Ready to accept/);
  return Object.assign(redis, { url: `redis://127.0.0.1:${port}` });
}
