// Usage: gateway-ahead.js <the package's main export> <milliseconds>. Serves soapcache.yaml with its clock ahead.
import { once } from "node:events";
import { pathToFileURL } from "node:url";

const [exported, ahead] = process.argv.slice(2);
const stopped = once(process, "SIGTERM");
const { startGateway } = await import(pathToFileURL(exported));
const gateway = await startGateway("soapcache.yaml", { clock: { now: () => Date.now() + Number(ahead) } });
await stopped;
await gateway.stop();
