// Seeded providers whose truth is known, each with its callers. A call has its XML, and beside it the question that it
// really asks and the version of the right answer.

import { seeded } from "./random.js";

export const DAY = 86_400_000;
export const START = Date.UTC(2026, 0, 5);

const KINDS = ["read", "read", "read", "read", "read", "read", "read", "counter", "write", "one-off"];
const READS = ["GetRate", "TrackParcel", "FindProduct", "Availability", "StockQuery", "ZX41", "getCustomer"];
/** No name says what they do. */
const COUNTERS = ["GetNextNumber", "GetTicket", "GetInvoiceId", "FetchSlot"];
const WRITES = ["GetUpdate", "Process", "StockMovement", "CheckParcel", "ZX42", "report"];
const IDS = ["TransactionId", "CorrelationID", "Ref", "Marke", "requestNo"];

const tag = (name, content) => (content === undefined ? "" : `<${name}>${content}</${name}>`);
const envelope = (body) =>
  `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>${body}</s:Body></s:Envelope>`;

/** What a provider is like. `calls` is the range of its calls a day. */
export function providerOf(seed, calls = [1000, 10_000]) {
  const random = seeded(seed + 1);
  for (let warming = 0; warming < 8; warming++) random();
  const between = (low, high) => low * (high / low) ** random();
  const maybe = (chance, value) => (random() < chance ? value : undefined);
  const kind = KINDS[seed % KINDS.length];
  const id = maybe(0.6, random.pick(IDS));
  return {
    seed,
    kind,
    operation: random.pick({ counter: COUNTERS, write: WRITES }[kind] ?? READS),
    callsPerDay: Math.round(between(...calls)),
    keys: Math.round(between(3, 2000)),
    skew: 0.6 + 0.7 * random(),
    /** The mean time between changes of one key. */
    changesEvery: maybe(0.85, between(DAY / 48, 60 * DAY)) ?? Infinity,
    changesTogether: random() < 0.1,
    id,
    idStyle: random.pick(["uuid", "counter", "prefixed"]),
    echo: id && maybe(0.75, random() < 0.7 ? id : "YourRef"),
    sentAt: maybe(0.3, random.pick(["Timestamp", "SentOn"])),
    stamp: maybe(0.5, random.pick(["GeneratedAt", "ServerTime", "Zeit"])),
    replyId: maybe(0.2, "ResponseId"),
    /** A parameter that few callers send, or send another value of, and that changes the reply. */
    rare: maybe(0.35, random.pick(["absent", "default", "unique"])),
    users: maybe(0.3, { count: 2 + random.below(5), by: random.pick(["header", "password", "field"]) }),
    errors: maybe(0.2, between(0.003, 0.03)) ?? 0,
    /** A counter may count for each key, and come with data that does not change. */
    countsByKey: random() < 0.5,
  };
}

/** Two days of calls, in the order of time. Days are busier than nights. */
export function* callsOf(provider) {
  const { kind, callsPerDay, users, rare } = provider;
  const random = seeded(provider.seed + 100_003);
  const keyOf = zipf(provider, random);
  const versionOf = changes(provider, random);
  const counts = new Map();
  for (let at = START, number = 0; ; ) {
    at += (-Math.log(1 - random()) * DAY) / callsPerDay / 1.6;
    if (at >= START + 2 * DAY) return;
    if (1.6 * random() > 1 - 0.6 * Math.cos((2 * Math.PI * (at - START)) / DAY)) continue;

    const key = kind === "one-off" ? `${random.below(2 ** 30)}` : `K${keyOf()}`;
    const user = users && `user${random.below(users.count)}`;
    const isRare = rare && random() < 0.02;
    const option = isRare ? (rare === "unique" ? `promo-${number}` : "express") : undefined;
    const id = idOf(provider, ++number, random);
    const counter = provider.countsByKey ? key : "";
    counts.set(counter, (counts.get(counter) ?? 0) + 1);
    const version = kind === "counter" ? counts.get(counter) : versionOf(key, at);
    const fields = { Item: key, User: user, Service: option };
    if (provider.id) fields[provider.id] = id;
    if (provider.sentAt) fields[provider.sentAt] = new Date(at).toISOString().replace(/\.\d+/, "");
    const question = JSON.stringify([key, user, option]);
    const call = { at: Math.round(at), fields, question, version, number, failed: random() < provider.errors };
    yield { ...call, request: () => requestOf(provider, call), reply: () => replyOf(provider, call) };
  }
}

function zipf({ keys, skew }, random) {
  let sum = 0;
  const upTo = Array.from({ length: keys }, (_, rank) => {
    sum += (rank + 1) ** -skew;
    return sum;
  });
  return () => {
    const drawn = random() * sum;
    let [low, high] = [0, keys - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (upTo[middle] < drawn) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}

/** Each key changes at random, at a rate of its own, unless all change together. */
function changes({ changesEvery, changesTogether }, random) {
  const states = new Map();
  return (key, at) => {
    const name = changesTogether ? "" : key;
    const wait = (every) => -Math.log(1 - random()) * every;
    if (!states.has(name)) {
      const every = changesEvery * 3 ** (2 * random() - 1);
      states.set(name, { every, version: 0, next: START + wait(every) });
    }
    const state = states.get(name);
    for (; state.next <= at; state.next += wait(state.every)) state.version++;
    return state.version;
  };
}

function idOf({ idStyle }, number, random) {
  if (idStyle === "counter") return `${number}`;
  const hex = (length) => Array.from({ length }, () => random.below(16).toString(16)).join("");
  return idStyle === "uuid" ? [8, 4, 4, 4, 12].map(hex).join("-") : `web-${100_000 + number}`;
}

function requestOf({ operation, users, rare }, { fields }) {
  const { User, Service, ...rest } = fields;
  const headers = ["Content-Type", "text/xml; charset=utf-8", "SOAPAction", `"urn:${operation}"`];
  if (users?.by === "header") headers.push("Authorization", `Basic ${btoa(`${User}:${User}-s3cret`)}`);
  const content = [
    users && users.by !== "header" ? tag("User", User) : "",
    users?.by === "password" ? tag("Password", `${User}-s3cret`) : "",
    ...Object.entries(rest).map(([name, value]) => tag(name, value)),
    tag("Service", Service ?? (rare === "default" ? "standard" : undefined)),
  ];
  return { headers, text: envelope(`<${operation} xmlns="urn:sim">${content.join("")}</${operation}>`) };
}

function replyOf(
  { kind, operation, echo, id, stamp, replyId, errors },
  { at, fields, question, version, number, failed },
) {
  let digest = version;
  for (const letter of question) digest = (digest * 31 + letter.charCodeAt(0)) % 1_000_003;
  const data = {
    write: tag("Item", fields.Item) + tag("Status", "OK"),
    counter: tag("Label", `Queue ${fields.Item.slice(1)}`) + tag("Number", version),
  };
  const content = [
    echo ? tag(echo, fields[id]) : "",
    stamp ? tag(stamp, new Date(at + 40).toISOString()) : "",
    replyId ? tag(replyId, `r-${number}-${at % 977}`) : "",
    errors ? tag("Severity", failed ? "ERROR" : "SUCCESS") : "",
    failed ? tag("Message", "Try again later") : (data[kind] ?? tag("Item", fields.Item) + tag("Price", digest / 100)),
  ];
  return envelope(`<${operation}Response xmlns="urn:sim">${content.join("")}</${operation}Response>`);
}
