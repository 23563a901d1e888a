import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import soap from "soap";
import { packagePath } from "../../base/files.js";
import { type CacheControl, controlCache } from "../../ways-in/provider-kit/index.js";

interface Parcel {
  Status: string;
  Location: string;
  UpdatedAt: string;
}

const LATENCY_MS = 200;
const DEPOTS = ["Rotterdam", "Leipzig", "Lyon", "Gdansk", "Milan"];

/** A slow parcel-tracking service, built on the `soap` package, that tells caches when a parcel changes. */
export class TrackingProvider {
  url = "";
  /** How many GetTrackingInfo calls have arrived. */
  calls = 0;
  private readonly http = createServer((_request, response) => response.writeHead(404).end());
  private readonly parcels = new Map<string, Parcel>();
  private control: CacheControl | undefined;
  private port = 0;

  async start(): Promise<void> {
    await once(this.http.listen(this.port, "127.0.0.1"), "listening");
    this.port = (this.http.address() as AddressInfo).port;
    this.url = `http://127.0.0.1:${this.port}/tracking`;
  }

  async stop(): Promise<void> {
    this.http.close();
    this.http.closeAllConnections();
    await once(this.http, "close");
  }

  /** Begins to answer, with callbacks allowed to this gateway. */
  async serve(gatewayUrl: string): Promise<void> {
    const port = {
      GetTrackingInfo: async ({ TrackingNumber }: { TrackingNumber: string }) => {
        this.calls++;
        await delay(LATENCY_MS);
        return { GetTrackingInfoResult: { TrackingNumber, ...this.parcel(TrackingNumber) } };
      },
      SetStatus: async ({ TrackingNumber, Status }: { TrackingNumber: string; Status: string }) => ({
        UpdatedAt: await this.setStatus(TrackingNumber, Status),
      }),
    };
    const server = await new Promise<object>((resolve, reject) => {
      const xml = readFileSync(packagePath("wsdl/tracking.wsdl"), "utf8");
      const callback = (error: unknown, made: object): void => (error ? reject(error) : resolve(made));
      soap.listen(this.http, {
        path: "/tracking",
        services: { TrackingService: { TrackingSoap: port } },
        xml,
        callback,
      });
    });
    this.control = controlCache(server, {
      operations: { GetTrackingInfo: { ttl: "5m", messageKey: "//TrackingNumber/text()" } },
      allowedOrigins: [gatewayUrl],
      callbackDelay: "50ms",
    });
  }

  async setStatus(number: string, Status: string): Promise<string> {
    const UpdatedAt = new Date().toISOString();
    this.parcels.set(number, { ...this.parcel(number), Status, UpdatedAt });
    await this.control?.changed("GetTrackingInfo", number);
    return UpdatedAt;
  }

  /** Sends the invalidations that are still owed, and no more after that. */
  async stopCallbacks(): Promise<void> {
    await this.control?.close();
  }

  private parcel(number: string): Parcel {
    const depot = DEPOTS[(Number.parseInt(number, 10) || 0) % DEPOTS.length] ?? "Rotterdam";
    return this.parcels.get(number) ?? { Status: "in transit", Location: depot, UpdatedAt: "2026-01-05T08:00:00Z" };
  }
}
