import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { text } from "node:stream/consumers";
import { setTimeout as delay } from "node:timers/promises";
import type { Clock } from "../../base/clock.js";
import { renderEnvelope } from "../../formats/soap/fault.js";
import { CONTENT_TYPE } from "../../formats/soap/names.js";

const LATENCY_MS = 20;
const PRICE_LASTS_MS = 2 * 86_400_000;

/** A carrier's rates, which know nothing of caches. Its replies repeat an id, and say when they were made. */
export class RateProvider {
  url = "";
  private readonly http = createServer((request, response) => {
    this.answer(request, response).catch(() => response.destroy());
  });

  constructor(private readonly clock: Clock) {}

  async start(): Promise<void> {
    await once(this.http.listen(0, "127.0.0.1"), "listening");
    this.url = `http://127.0.0.1:${(this.http.address() as AddressInfo).port}/rates`;
  }

  async stop(): Promise<void> {
    this.http.close();
    this.http.closeAllConnections();
    await once(this.http, "close");
  }

  private async answer(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const asked = await text(request);
    const field = (name: string): string => new RegExp(`<${name}>([\\w-]*)<`).exec(asked)?.[1] ?? "";
    await delay(LATENCY_MS);
    const now = this.clock.now();
    const content =
      `<TransactionId>${field("TransactionId")}</TransactionId>` +
      `<Price>${priceAt(Number(field("Destination")) || 0, now)}</Price>` +
      `<GeneratedAt>${new Date(now).toISOString()}</GeneratedAt>`;
    response.writeHead(200, { "Content-Type": CONTENT_TYPE["1.1"] });
    response.end(renderEnvelope("1.1", `<GetRateResponse>${content}</GetRateResponse>`));
  }
}

/** Each destination's price changes every other day, at a time of its own. */
function priceAt(destination: number, now: number): string {
  const round = Math.floor(now / PRICE_LASTS_MS + ((destination * 0.618) % 1));
  return (5 + ((destination * 37 + round * 11) % 1500) / 100).toFixed(2);
}
