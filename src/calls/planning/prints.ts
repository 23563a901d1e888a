import { crc32 } from "node:zlib";
import { LARGE, sha256, sha256InTurns } from "../../base/digest.js";
import type { CallRequest } from "../request.js";
import type { Service } from "../service.js";
import type { Guess } from "./slot-guesser.js";

// A print stands for all that a plan depends on, less some values that were found without parsing.

export interface Print {
  text: string;
  guesses: readonly Guess[];
}

/** For each guess, the index of the plan's per-call field that it is, or one of the following. */
export type Layout = readonly number[];
/** The plan holds for this value alone. */
export const FIXED = -1;
/** It matters to nothing but the key. */
export const DATA = -2;

/** V8 hashes a string of over 16 KB by its length alone, and long ones cost memory. */
const LONGEST_LITERAL = 4096;
/** Values are looked for in this much of a request. */
const WINDOW = 64 * 1024;
const SIGHTINGS = 2 ** 16;

const digests = new WeakMap<Buffer, string>();

/** A promise if the request is too large to take its print at once. */
export function preparePrint({ body }: CallRequest): Promise<unknown> | undefined {
  if (body.length <= LARGE || digests.has(body)) return undefined;
  return sha256InTurns(body.subarray(WINDOW)).then((digest) => digests.set(body, `#${digest}`));
}

/** What a request's prints are made from, under the rules as they are now. */
export interface Original {
  head: string;
  /** The text to guess in. It has a character for each byte. */
  text: string;
  /** Stands for the bytes after that text. */
  rest: string;
}

export function originalOf(service: Service, request: CallRequest): Original {
  const { body } = request;
  const rest = body.length > WINDOW ? digestOfRest(body) : "";
  return { head: headOf(service, request), text: body.toString("latin1", 0, WINDOW), rest };
}

export function isLiteral({ length }: { length: number }): boolean {
  return length <= LONGEST_LITERAL;
}

/** The request without its guessed values. Their places come first, so that the pieces cannot run together. */
export function printOf(kind: "request" | "shape", { head, text, rest }: Original, guesses: readonly Guess[]): Print {
  let [places, pieces, at] = ["", "", 0];
  for (const { start, value } of guesses) {
    pieces += text.slice(at, start);
    places += `@${pieces.length}`;
    at = start + value.length;
  }
  const print = `${kind} ${head}\n${rest}${places}=${pieces}${text.slice(at)}`;
  return { text: isLiteral(print) ? print : sha256(print), guesses };
}

/** `number` stands for the print. No print starts with a space, and no guessed value holds a line break. */
export function withFixedValues({ guesses }: Print, { number, layout }: { number: number; layout: Layout }): string {
  let values = "";
  for (const [at, { value }] of guesses.entries()) values += layout[at] === FIXED ? `\n${value}` : "\n";
  return ` ${number}:${isLiteral(values) ? values : sha256(values)}`;
}

/** All but the body that a plan depends on. No header holds a line break, so the parts cannot run together. */
function headOf({ name, rules }: Service, { path, headers }: CallRequest): string {
  let head = `${name} ${path}\n`;
  for (let at = 0; at < headers.length; at += 2) {
    const header = headers[at] as string;
    if (rules.plansBy(header)) head += `${header}:${headers[at + 1]}\n`;
  }
  return head;
}

/** A request is looked up and then remembered, and hashing a large one takes a while. */
function digestOfRest(body: Buffer): string {
  const digest = digests.get(body) ?? `#${sha256(body.subarray(WINDOW))}`;
  digests.set(body, digest);
  return digest;
}

/** Tells prints that have come lately from new ones. It may err, which costs only time or room. */
export class Sightings {
  /** Each in the place that its low bits name. */
  private readonly checksums = new Uint32Array(SIGHTINGS);

  isRepeat(print: string): boolean {
    const checksum = crc32(print);
    const before = this.checksums[checksum % SIGHTINGS];
    this.checksums[checksum % SIGHTINGS] = checksum;
    return before === checksum;
  }
}
