import { describeError, UserError } from "../base/errors.js";
import { failingProbes, inspectSources } from "../cache/sources/inspect.js";
import { isSurelySecret } from "../calls/keys/secret-names.js";
import { notInWsdl } from "../calls/rules/misnamed.js";
import type { Service } from "../calls/service.js";
import { loadConfig, readUserFile } from "../config/load.js";
import type { Config } from "../config/schema.js";
import { namespacesOf, type ServiceConfig, settingsNeedingTtl } from "../config/service.js";
import { Expression } from "../formats/xml/xpath.js";
import { inspectSettings } from "../storage/inspect.js";
import { tlsOptionsOf } from "../upstream/tls.js";
import { operationsOf } from "../upstream/wsdl/snapshot.js";
import { mismatchOfCa } from "../ways-in/bridge/trust.js";
import { type Report, tryProvider, tryStore } from "./check-live.js";
import { type CommonOptions, note, print } from "./common.js";
import { offlineService } from "./offline.js";

export async function check({ live = false, ...options }: CommonOptions & { live?: boolean }): Promise<void> {
  const report: Report = { errors: [], warnings: [], working: [] };
  try {
    const config = loadConfig(options.config);
    for (const tls of [config.tls, config.admin.tls, config.bridge.tls]) if (tls) tlsOptionsOf(tls);
    const settings = inspectSettings(config);
    report.errors.push(...settings.errors, ...mismatchOfCa(config));
    report.warnings.push(...settings.warnings);
    const canConnect = settings.errors.length === 0;
    if (live && canConnect) await tryStore(config, report);
    for (const name of Object.keys(config.services)) await checkService(offlineService(config, name), report, live);
    if (canConnect) await checkSources(config, report, live);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    report.errors.push(error.message);
  }

  const { errors, warnings, working } = report;
  const ok = errors.length === 0;
  if (!ok) process.exitCode = 1;
  if (options.json) return print(JSON.stringify({ ok, errors, warnings, ...(live && { working }) }, null, 2));
  if (live) for (const line of working) print(`ok: ${line}`);
  for (const warning of warnings) note(`warning: ${warning}`);
  for (const error of errors) note(`soapcache: ${error}`);
  if (ok) print(`${options.config} is valid.`);
}

/** A gateway starts without a source that it cannot reach, but then caches nothing that reads it. */
async function checkSources(config: Config, report: Report, live: boolean): Promise<void> {
  const { errors, warnings } = await inspectSources(config);
  report.errors.push(...errors);
  for (const warning of warnings) {
    const isUnreachable = /^sources\.\S+: cannot use /.test(warning);
    (live && isUnreachable ? report.errors : report.warnings).push(warning);
  }
  for (const [name, source] of Object.entries(config.sources)) {
    const isFaulted = report.errors.some(
      (error) => error.startsWith(`sources.${name}:`) || error.includes(`"${name}"`),
    );
    if (!live || !source.database || isFaulted) continue;
    const failures = await failingProbes(source.database, source);
    report.errors.push(...failures.map((failure) => `sources.${name}: ${failure}`));
    if (failures.length === 0) report.working.push(`sources.${name}: it has the tables that the config names`);
  }
}

async function checkService(service: Service, report: Report, live: boolean): Promise<void> {
  const { errors, warnings, working } = report;
  const { operations, preload, wsdl } = service.config;
  const at = `services.${service.name}`;
  for (const { file } of preload) readUserFile(file, "request file");
  warnings.push(...warningsOf(service.config).map((warning) => `${at}.${warning}`));
  if (live) await tryProvider(service, report);
  try {
    const snapshot = await service.wsdl.snapshot();
    warnings.push(...snapshot.problems.map((problem) => `${at}: an import is not served: ${problem}`));
    const known = operationsOf(snapshot);
    working.push(`${at}: its WSDL has ${known.length} operation${known.length === 1 ? "" : "s"}`);
    for (const { pattern, meant } of notInWsdl(Object.keys(operations), known)) {
      const hint = meant ? `; did you mean "${meant}"?` : "";
      (snapshot.complete ? errors : warnings).push(
        `${at}.operations.${pattern} matches no operation in the WSDL${hint}`,
      );
    }
  } catch (error) {
    const isFile = wsdl && !/^https?:/i.test(wsdl);
    const cure = wsdl ? "" : "; if the WSDL is elsewhere, give its URL or file in wsdl";
    (isFile || (live && wsdl) ? errors : warnings).push(
      `${at}: the operation names were not checked: ${describeError(error)}${cure}`,
    );
  } finally {
    service.close();
  }
}

/** Settings that are valid, and unlikely to do what was meant. */
function warningsOf(config: ServiceConfig): string[] {
  const namesIn = (sources: readonly string[]): string[] =>
    sources.flatMap((source) => [...new Expression(source, namespacesOf(config)).names]);
  return Object.entries(config.operations).flatMap(([pattern, settings]) => {
    const declared = namesIn([...config.credentialFields, ...settings.credentialFields]);
    const secrets = namesIn(settings.messageKey ?? []).filter(
      (name) => isSurelySecret(name) && !declared.includes(name),
    );
    const idle = settings.ttl === undefined ? settingsNeedingTtl(settings) : [];
    return [
      ...secrets.map(
        (name) =>
          `operations.${pattern}.messageKey names ${name}, which looks like a credential; ` +
          "put it in credentialFields, and set credentials: partition",
      ),
      ...idle.map((key) => `operations.${pattern}.${key} has no effect without a ttl, from the config or the provider`),
    ];
  });
}
