import { randomUUID } from "node:crypto";
import { connect } from "node:net";
import { setTimeout as delay } from "node:timers/promises";
import { post, TOKEN } from "../support/lab.js";
import { envelope } from "../support/messages.js";
import { invalidationOf, PRICES, readerOf } from "./model.js";

export const GATEWAYS = ["gateway A", "gateway B"];
export const USERS = ["user=ann", "user=bob"];
export const KEYS = Array.from({ length: 18 }, (_, n) => `${n < 12 ? "parcel" : n < 16 ? "price" : "shelf"}${n}`);
const BULK_KEYS = 2000;

/** The callers. Every call through a gateway goes into the model. */
export class Traffic {
  running = true;

  constructor(parts, model, random) {
    Object.assign(this, { parts, model, random });
  }

  async call(gateway, operation, key, user = this.random.pick(USERS)) {
    const call = { gateway, operation, key, user, id: `urn:uuid:${randomUUID()}`, began: performance.now() };
    if (operation === "GetShelf") call.most = this.random.pick(PRICES);
    const content = `<key>${key}</key>${call.most ? `<most>${call.most}</most>` : ""}`;
    const body = envelope(`<${operation}>${content}</${operation}>`, `<a:MessageID>${call.id}</a:MessageID>`);
    const url = gateway ? `${this.parts[gateway].child.url}/s` : this.parts.provider.child.url;
    const reply = await post(url, body, { headers: { Cookie: user }, timeout: 10_000 }).catch((error) => ({
      error: error.message,
    }));
    Object.assign(call, reply, { ended: performance.now(), text: reply.text?.slice(0, 1000) });
    if (gateway) this.model.calls.push(call);
    return { ...call, version: Number(/ (\d+)<\/Result>.*Envelope>$/.exec(call.text ?? "")?.[1]) };
  }

  read(gateway, key, user) {
    return this.call(gateway, readerOf(key), key, user);
  }

  /** Sends a read that the model does not see, and reads nothing of its reply. */
  sendUnread(gateway, key, padding = "") {
    const body = envelope(
      `<Get><key>${key}</key>${padding}</Get>`,
      `<a:MessageID>urn:uuid:${randomUUID()}</a:MessageID>`,
    );
    const socket = connect(Number(new URL(this.parts[gateway].child.url).port), "127.0.0.1").on(
      "error",
      () => undefined,
    );
    socket.write(
      `POST /s HTTP/1.1\r\nHost: x\r\nContent-Type: text/xml\r\nContent-Length: ${body.length}\r\n\r\n${body}`,
    );
    return socket;
  }

  /** Changes a key through a write, with a piggybacked invalidation, or at the provider with an invalidation after it. */
  async change(key, gateway, otherKeys = []) {
    const isDirect = !key.startsWith("price") && (otherKeys.length > 0 || this.random() < 0.6);
    const { version } = await this.call(
      isDirect ? undefined : gateway,
      isDirect ? "Set" : key.startsWith("price") ? "SetPrice" : "Ship",
      key,
    );
    if (!version) return;
    const url = `${this.parts[gateway].child.url}/_soapcache/invalidate/s?token=${TOKEN}`;
    const message = envelope([...otherKeys, key].map(invalidationOf).join(""));
    if (isDirect && (await post(url, message).catch(() => ({}))).status !== 200) return;
    this.model.changed(key, { version, gateway, durable: isDirect });
  }

  /** Forces the race that the other callers only happen on: a key changes while the provider holds a reply for it. */
  async overtake(gateway) {
    const key = `held${this.random.below(1e9)}`;
    const meet = (point) => fetch(`${this.parts.provider.child.url}/${point}/${key}`);
    const overtaken = this.read(gateway, key, USERS[0]);
    await meet("arrived");
    await this.change(key, gateway);
    await meet("release");
    await overtaken;
    await this.read(gateway, key, USERS[0]);
  }

  /** Resolves once `running` is false. */
  run() {
    const { random } = this;
    const loop = async (pauseMs, step) => {
      while (this.running) {
        await step(random.pick(GATEWAYS), random.pick(KEYS));
        await delay(2 * pauseMs * random());
      }
    };
    const many = (count, ...what) => Array.from({ length: count }, () => loop(...what));
    // The second change comes while the first one's readers are at the provider.
    const changeTwice = async (gateway, key) => {
      await this.change(key, gateway);
      await Promise.all([this.read(gateway, key), delay(2).then(() => this.change(key, gateway))]);
    };
    return Promise.all([
      ...many(8, 25, (gateway, key) => this.read(gateway, key)),
      ...many(1, 50, (gateway) => this.read(gateway, `once${random.below(1e9)}`)),
      ...many(1, 50, (gateway) => this.call(gateway, "Pay", "account")),
      ...many(3, 400, changeTwice),
      ...many(1, 4000, (gateway, key) =>
        this.change(
          key,
          gateway,
          Array.from({ length: BULK_KEYS }, () => `once${random.below(1e9)}`),
        ),
      ),
    ]);
  }
}
