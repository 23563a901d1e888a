import { detach } from "../../base/detach.js";
import { sha256 } from "../../base/digest.js";
import { wordsOf } from "../../base/words.js";
import { looksRandom } from "../keys/secret-names.js";

// A stored path starts with its side, as in request/Envelope/Body/GetRate/@id or http/x-tenant. A step that starts
// with "#" is no field, but a fact about the message.

export const SIDES = ["request", "reply", "http"] as const;
export type Side = (typeof SIDES)[number];

export const FACT = {
  /** The names and the order of the elements. */
  shape: "#shape",
  /** The values that have no path of their own. */
  rest: "#rest",
  /** All else that the default key covers: the URL, the action and some HTTP headers. */
  context: "#context",
  caller: "#caller",
  /** The provider marks the reply private. */
  private: "#private",
  /** Followed by the reason why the reply could not have been stored. */
  withheld: "#withheld",
  /** Below a field of the reply: it holds a word that names an error. */
  errorWord: "#error-word",
  /** Below a field of the reply that is named for an error: it holds something. */
  errorText: "#error-text",
} as const;

/** Stands for a name that may be data. */
export const ANY_NAME = "*";

/** For each operation. Callers and providers choose the names, so there must be an end. */
const MOST_PATHS = 1000;
const LONGEST_PATH = 400;

/** One place in an operation's messages. */
export class Path {
  readonly number: number;
  readonly words: string;
  private readonly steps = new Map<string, Path>();

  private constructor(
    readonly text: string,
    readonly name: string,
    private readonly room: { left: number },
  ) {
    this.number = Number.parseInt(sha256(text).slice(0, 8), 16);
    this.words = wordsOf(name);
  }

  /** The starts of one operation's paths. */
  static roots(): Record<Side, Path> {
    const room = { left: MOST_PATHS };
    const [request, reply, http] = SIDES.map((side) => new Path(side, side, room)) as [Path, Path, Path];
    return { request, reply, http };
  }

  /** Undefined once there are too many. */
  to(name: string): Path | undefined {
    const known = this.steps.get(name);
    if (known) return known;
    if (/\d{5}/.test(name) || name.length > 80 || looksRandom(name)) return this.to(ANY_NAME);
    if (this.room.left <= 0 || this.text.length > LONGEST_PATH) return undefined;
    this.room.left--;
    return this.fact(detach(name));
  }

  /** For the few names that the gateway itself chooses. */
  fact(name: string): Path {
    const path = this.steps.get(name) ?? new Path(`${this.text}/${name}`, name.replace(/^@/, ""), this.room);
    this.steps.set(name, path);
    return path;
  }
}
