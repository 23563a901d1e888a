import { Command, Option } from "commander";
import { packageVersion } from "../base/files.js";

// Each command's code is loaded when it runs, so that the quick ones start quickly.

const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value];
const collectNames = (value: string, earlier: string[] = []): string[] => [
  ...earlier,
  ...value.split(",").map((name) => name.trim()),
];

function group(parent: Command, usage: string, summary: string, example: string): Command {
  return parent.command(usage).description(summary).addHelpText("after", `\nExample:\n  soapcache ${example}`);
}

function command(parent: Command, usage: string, summary: string, example: string): Command {
  return group(parent, usage, summary, example).option("-c, --config <file>", "the config file", "soapcache.yaml");
}

function withJson(made: Command): Command {
  return made.option("--json", "print JSON");
}

function withKey(made: Command): Command {
  return withJson(made)
    .option("--operation <name>", "only this operation's")
    .option("--key <value>", "the message key")
    .addOption(new Option("--request <file>", "the key of the request in this file").conflicts(["key", "operation"]))
    .option("--action <uri>", "with --request: the SOAP action (default: the WSDL's)");
}

export function buildProgram(): Command {
  const program = new Command("soapcache")
    .description("A caching gateway for SOAP services: fresh cache, then live call, then stale copy.")
    .version(packageVersion())
    .addHelpText(
      "after",
      "\nExample:\n  soapcache serve --upstream https://example.com/Tracking.svc --observe\n  soapcache advise",
    );
  addRunning(program);
  addSetup(program);
  addAdvice(program);
  addCache(program);
  addBackup(program);
  addManager(program);
  addSql(program);
  addSources(program);
  return program;
}

function addRunning(program: Command): void {
  command(
    program,
    "serve",
    "run the gateway",
    "serve --upstream https://example.com/Tracking.svc --cache 'Get*' --ttl 5m",
  )
    .option("--upstream <url>", "serve this one provider, with no config file")
    .option("--cache <names>", "with --upstream: operations to cache, by name or pattern", collectNames)
    .option("--ttl <duration>", "with --upstream: how long their replies are fresh (default: 5m)")
    .option("--observe", "learn from the calls that are not cached, for advise")
    .option("--listen <host:port>", "the gateway's address, in place of the config's")
    .action(async (options, self: Command) => {
      const hasConfig = self.getOptionValueSource("config") !== "default";
      await (await import("./serve.js")).serve({ ...options, hasConfig });
    });
  command(program, "demo", "run a sample provider behind a gateway, and show what the cache does", "demo")
    .option("--listen <host:port>", "the gateway's address (default: 127.0.0.1:8080, or a free port)")
    .action(async (options, self: Command) => {
      const hasConfig = self.getOptionValueSource("config") !== "default";
      await (await import("./serve.js")).demo({ ...options, hasConfig });
    });
}

function addSetup(program: Command): void {
  command(
    program,
    "init <wsdl>",
    "write a config from a WSDL's URL or file",
    "init https://example.com/Tracking.svc?wsdl --cache 'Get*'",
  )
    .option("--cache <names>", "operations to cache, by name or pattern", collectNames)
    .option("--ttl <duration>", "how long their replies are fresh", "5m")
    .option("--name <service>", "the service's name (default: from the WSDL)")
    .option("--upstream <url>", "the provider's address (default: from the WSDL)")
    .option("--force", "overwrite the config file")
    .action(async (wsdl, options) => (await import("./init.js")).init(wsdl, options));
  withJson(
    command(program, "check", "validate the config, its XPath and its operation names", "check --config prod.yaml"),
  )
    .option("--live", "also try the database, the queue, providers, sources and clocks; no SOAP call is made")
    .action(async (options) => (await import("./check.js")).check(options));
  withJson(
    command(
      program,
      "explain <service> <request> [reply]",
      "show a request's keys, whether it would be cached, and what a reply to it means",
      "explain tracking request.xml reply.xml",
    ),
  )
    .option("--action <uri>", "the SOAP action (default: the WSDL's)")
    .option("-H, --header <line>", "an HTTP header, such as 'Authorization: Basic ...'", collect)
    .option("--path <suffix>", "what follows the service's name in the URL", "")
    .option("--reply <file>", "the reply, in place of the third argument")
    .option("--status <code>", "the reply's HTTP status (default: 200, or 500 for a fault)")
    .option("--reply-header <line>", "an HTTP header of the reply, such as 'Cache-Control: private'", collect)
    .action(async (service, request, reply, options) =>
      (await import("./explain.js")).explain(service, request, { reply, ...options }),
    );
  withJson(command(program, "db-url", "print the URL of the running cache database", "db-url")).action(
    async (options) => (await import("./secrets.js")).printDatabaseUrl(options),
  );
  withJson(
    command(program, "token [service]", "print a service's invalidation token, or the admin token", "token tracking"),
  )
    .option("--source <name>", "print the token with which changes in this source are reported")
    .action(async (service, options) => (await import("./secrets.js")).printToken(service, options));
}

function addAdvice(program: Command): void {
  withJson(
    command(
      program,
      "advise [service] [operations...]",
      "say what to cache, from the calls that observe has seen",
      "advise tracking GetRate --write",
    ),
  )
    .option("--max-wrong <share>", "the share of hits that may be wrong (default: 1%)")
    .option("--operation <names>", "only these operations, of any service", collectNames)
    .option("--write", "put the advice into the config, for the operations that you name or confirm")
    .option("-y, --yes", "with --write: confirm all that are advised")
    .option("--upstream <url>", "with --write and no config yet: the provider's address")
    .action(async (service, names, options) => (await import("./advise.js")).advise(service, names, options));
}

function addCache(program: Command): void {
  withKey(
    command(
      program,
      "invalidate <service>",
      "drop entries from every gateway",
      "invalidate tracking --operation GetTrackingInfo --key 42",
    ),
  ).action(async (service, options) => (await import("./invalidate.js")).invalidate(service, options));
  withKey(
    command(program, "erase <service>", "remove a key from the cache and from the history", "erase tracking --key 42"),
  ).action(async (service, options) =>
    (await import("./invalidate.js")).invalidate(service, { ...options, erase: true }),
  );
  withKey(
    command(
      program,
      "history <service>",
      "list a key's versions and show what changed",
      "history tracking --key 42 --diff 1 3",
    ),
  )
    .option("--diff <numbers...>", "the two versions to compare (default: the last change)")
    .action(async (service, options) => (await import("./history.js")).history(service, options));
}

function addBackup(program: Command): void {
  withJson(command(program, "backup <file>", "write the cache and its history to a file", "backup cache.backup"))
    .option("--force", "overwrite the file")
    .action(async (file, options) => (await import("./backup.js")).backup(file, options));
  withJson(command(program, "restore <file>", "load a backup into the config's database", "restore cache.backup"))
    .option("--force", "replace the cache and the history that are there")
    .action(async (file, options) => (await import("./backup.js")).restore(file, options));
}

function addManager(program: Command): void {
  const manager = group(program, "manager", "run or control the Cache Manager", "manager status");
  const load = (): Promise<typeof import("./manager.js")> => import("./manager.js");
  command(manager, "run", "run a Cache Manager alone", "manager run").action(async (options) =>
    (await load()).run(options),
  );
  withJson(command(manager, "status", "show the queue and the variables in force", "manager status --json")).action(
    async (options) => (await load()).status(options),
  );
  command(manager, "pause", "stop storing, evicting and refreshing", "manager pause").action(async (options) =>
    (await load()).setPaused(true, options),
  );
  command(manager, "continue", "go on after a pause", "manager continue").action(async (options) =>
    (await load()).setPaused(false, options),
  );
  command(
    manager,
    "set <name> <value>",
    'change a variable; the value "default" goes back to the config',
    "manager set batchSize 1000",
  ).action(async (name, value, options) => (await load()).set(name, value, options));
}

function addSql(program: Command): void {
  const sql = group(program, "sql", "set up the SQL functions", "sql functions tracking");
  const withTarget = (made: Command): Command =>
    made
      .option("--database <url>", "the database to install in (default: the cache's)")
      .option("--print", "print the SQL for a DBA, and run nothing");
  withTarget(
    command(
      sql,
      "install",
      "install soapcache.call, call_many and invoke",
      "sql install --database postgres://app@db/shop",
    ),
  )
    .option("--bridge <host:port>", "the bridge's address as that database reaches it (default: bridge.listen)")
    .option("--server-ca <path>", "the bridge's CA as a file on that database's machine (default: copy bridge.tls.ca)")
    .option("--grant <roles>", "roles that may call", collectNames)
    .action(async (options) => (await import("./sql.js")).install(options));
  withTarget(
    command(sql, "functions <service>", "generate a typed function for each operation", "sql functions tracking"),
  ).action(async (service, options) => (await import("./sql.js")).functions(service, options));
}

function addSources(program: Command): void {
  const sources = group(program, "sources", "put triggers on source databases, or take them off", "sources install");
  const summaries = { install: "put triggers on the tables with watch: trigger", uninstall: "remove the triggers" };
  for (const action of ["install", "uninstall"] as const) {
    command(sources, `${action} [source]`, summaries[action], `sources ${action} shop --print`)
      .option("--database <url>", "connect as the tables' owner, in place of the source's own role")
      .option("--print", "print the SQL for a DBA, and run nothing")
      .action(async (source, options) => (await import("./sources.js"))[action](source, options));
  }
}
