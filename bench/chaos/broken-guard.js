// Loaded into the gateways by --break-guard. A reply in flight during an invalidation is then kept, and the checker must say so.
import { Journal } from "../../dist/cache/lookup/journal.js";

Journal.prototype.touches = () => false;
