import { UserError } from "../base/errors.js";
import { adminToken, invalidationToken, sourceToken } from "../config/secrets.js";
import { runningUrl } from "../storage/database/embedded/server.js";
import { type CommonOptions, loadOrDefault, report, requireService, requireSource } from "./common.js";

export function printDatabaseUrl(options: CommonOptions): void {
  const config = loadOrDefault(options);
  const url = config.database ?? runningUrl(config.dataDir);
  if (!url)
    throw new UserError(`the embedded database in ${config.dataDir} is not running; start it with "soapcache serve"`);
  report(options, { url }, url);
}

export function printToken(service: string | undefined, options: CommonOptions & { source?: string }): void {
  const { source } = options;
  if (source !== undefined && service) throw new UserError("name a service or --source, not both");
  const config = loadOrDefault(options);
  if (service) requireService(config, service);
  if (source !== undefined) requireSource(config, source);
  const own = service ? invalidationToken(config, service) : source && sourceToken(config, source);
  const token = own || adminToken(config);
  report(options, { token }, token);
}
