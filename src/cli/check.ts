import { describeError, UserError } from "../base/errors.js";
import { type Findings, inspectSources } from "../cache/sources/inspect.js";
import { isSurelySecret } from "../calls/keys/secret-names.js";
import { notInWsdl } from "../calls/rules/misnamed.js";
import type { Service } from "../calls/service.js";
import { loadConfig, readUserFile } from "../config/load.js";
import { namespacesOf, type ServiceConfig, settingsNeedingTtl } from "../config/service.js";
import { Expression } from "../formats/xml/xpath.js";
import { tlsOptionsOf } from "../upstream/tls.js";
import { operationsOf } from "../upstream/wsdl/snapshot.js";
import { type CommonOptions, note, print } from "./common.js";
import { offlineService } from "./offline.js";

export async function check(options: CommonOptions): Promise<void> {
  const findings: Findings = { errors: [], warnings: [] };
  try {
    const config = loadConfig(options.config);
    for (const tls of [config.tls, config.admin.tls, config.bridge.tls]) if (tls) tlsOptionsOf(tls);
    for (const name of Object.keys(config.services)) await checkService(offlineService(config, name), findings);
    const { errors, warnings } = await inspectSources(config);
    findings.errors.push(...errors);
    findings.warnings.push(...warnings);
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    findings.errors.push(error.message);
  }

  const ok = findings.errors.length === 0;
  if (!ok) process.exitCode = 1;
  if (options.json) return print(JSON.stringify({ ok, ...findings }, null, 2));
  for (const warning of findings.warnings) note(`warning: ${warning}`);
  for (const error of findings.errors) note(`soapcache: ${error}`);
  if (ok) print(`${options.config} is valid.`);
}

async function checkService(service: Service, { errors, warnings }: Findings): Promise<void> {
  const { operations, preload, wsdl } = service.config;
  const at = `services.${service.name}`;
  for (const { file } of preload) readUserFile(file, "request file");
  warnings.push(...warningsOf(service.config).map((warning) => `${at}.${warning}`));
  try {
    const snapshot = await service.wsdl.snapshot();
    warnings.push(...snapshot.problems.map((problem) => `${at}: an import is not served: ${problem}`));
    for (const { pattern, meant } of notInWsdl(Object.keys(operations), operationsOf(snapshot))) {
      const hint = meant ? `; did you mean "${meant}"?` : "";
      (snapshot.complete ? errors : warnings).push(
        `${at}.operations.${pattern} matches no operation in the WSDL${hint}`,
      );
    }
  } catch (error) {
    const isFile = wsdl && !/^https?:/i.test(wsdl);
    (isFile ? errors : warnings).push(`${at}: the operation names were not checked: ${describeError(error)}`);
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
