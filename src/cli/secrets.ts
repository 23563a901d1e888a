import { UserError } from "../base/errors.js";
import { adminToken, invalidationToken } from "../config/secrets.js";
import { runningUrl } from "../storage/database/embedded/server.js";
import { type CommonOptions, loadOrDefault, report, requireService } from "./common.js";

export function printDatabaseUrl(options: CommonOptions): void {
  const config = loadOrDefault(options);
  const url = config.database ?? runningUrl(config.dataDir);
  if (!url)
    throw new UserError(`the embedded database in ${config.dataDir} is not running; start it with "soapcache serve"`);
  report(options, { url }, url);
}

export function printToken(service: string | undefined, options: CommonOptions): void {
  const config = loadOrDefault(options);
  if (service) requireService(config, service);
  const token = service ? invalidationToken(config, service) : adminToken(config);
  report(options, { token }, token);
}
