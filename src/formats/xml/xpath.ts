import { createContext, Script } from "node:vm";
import library from "xpath";
import { describeError, errorCode } from "../../base/errors.js";
import { leavesOf, lineageOf, nameOf } from "./leaves.js";
import {
  ANY_NAME,
  asksSomeToFit,
  childrenOf,
  functionCalls,
  namesRead,
  outerPaths,
  pathsCompared,
  pathsNamed,
  pathsReadAsText,
  type Syntax,
} from "./reads.js";
import { ATTRIBUTE, ELEMENT, expandedName, type Node, TreeBuilder, textOf, XML_NS } from "./tree.js";
import { AXIS, walkerFor } from "./walk.js";

export type Namespaces = Readonly<Record<string, string>>;

export type Selection =
  | { kind: "nodes"; nodes: Node[] }
  | {
      kind: "text";
      text: string;
      /** False if a path in the expression selected nothing, or more nodes than the text takes account of. */
      whole: boolean;
      /** The lengths of the arguments of an outer concat(), which tell "1" + "23" from "12" + "3". */
      seams: number[];
    };

export class XPathError extends Error {}
export class XPathTooCostly extends XPathError {}

/** The library's values, which its typings leave out. */
interface Value {
  toArray?(): Node[];
  stringValue(): string;
  booleanValue(): boolean;
}
interface Context {
  contextNode: Node;
  clone(): Context;
}
interface Parsed {
  expression: { expression: Syntax };
  evaluate(options: { node: Node; namespaces: (prefix: string) => string | undefined }): Value;
}
const xpath = library as unknown as {
  parse(source: string): Parsed;
  XNodeSet: new () => Value;
  XNumber: new () => Value;
  XPath: new (syntax: Syntax) => object;
  FunctionResolver: new () => { getFunction(name: string, namespace: string): unknown };
};

const MAX_LENGTH = 2000;
const TIME_LIMIT_MS = 75;
const MOST_TRIES = 3;
const functions = new xpath.FunctionResolver();

/** An XPath 1.0 expression in which an unprefixed name matches that local name in any namespace. */
export class Expression {
  /** The local names in the expression's steps, and those that it may compare local-name() with. */
  readonly names = new Set<string>();
  /** The prefixes that the expression uses. */
  readonly namespaces: Record<string, string> = {};
  readonly selectsNodes: boolean;
  /** A path with no predicates: what it selects depends on no value. */
  readonly isPlainPath: boolean;
  private readonly reads: ReadonlySet<string>;
  /** The paths that a condition compares, each with what it compares of their nodes. */
  private readonly compared: { path: Parsed; by: (node: Node) => string }[];
  private readonly isContentWithSome: boolean;
  private readonly walk: ((from: Node) => Node[]) | undefined;
  private readonly parsed: Parsed;
  private readonly paths: Parsed[];
  private readonly concatenated: Parsed[];

  /** Throws XPathError for an expression that cannot be evaluated. */
  constructor(
    readonly source: string,
    declared: Namespaces = {},
  ) {
    if (source.length > MAX_LENGTH) throw new XPathError(`it is longer than ${MAX_LENGTH} characters`);
    try {
      this.parsed = xpath.parse(source);
    } catch (error) {
      throw new XPathError(`it is not valid XPath 1.0 (${describeError(error)})`);
    }
    const root = this.parsed.expression.expression;
    this.prepare(root, { xml: XML_NS, ...declared });
    const part = (syntax: Syntax): Parsed => this.part(syntax);
    const call = root.filter ?? root;
    this.paths = pathsReadAsText(root).map(part);
    this.concatenated = call.functionName === "concat" ? (call.arguments ?? []).map(part) : [];
    this.walk = root.locationPath && !root.filter ? walkerFor(root.locationPath, this.namespaces) : undefined;
    this.isPlainPath = this.walk !== undefined;
    this.compared = [
      ...pathsCompared(root).map((path) => ({ path: part(path), by: textOf })),
      ...pathsNamed(root).map((path) => ({ path: part(path), by: expandedName })),
    ];
    this.reads = new Set(namesRead(root, true));
    this.isContentWithSome = asksSomeToFit(root);
    this.walkSimplePaths(root);
    this.selectsNodes = !!this.tryOut(this.parsed).toArray;
  }

  /** Throws XPathError, or XPathTooCostly when evaluation has to be cut short. */
  select(node: Node): Selection {
    if (this.walk) return { kind: "nodes", nodes: this.walk(node) };
    const options = this.optionsAt(node);
    return withTimeLimit((): Selection => {
      const value = this.parsed.evaluate(options);
      if (value.toArray) return { kind: "nodes", nodes: value.toArray() };
      return {
        kind: "text",
        text: value.stringValue(),
        whole: this.paths.every((path) => path.evaluate(options).toArray?.().length === 1),
        seams: this.concatenated.map((argument) => argument.evaluate(options).stringValue().length),
      };
    });
  }

  /** For an expression that selects nodes. Throws as `select` does. */
  nodes(from: Node): Node[] {
    const selection = this.select(from);
    return selection.kind === "nodes" ? selection.nodes : [];
  }

  /** The expression as a condition, by XPath's boolean(). Throws as `select` does. */
  holds(node: Node): boolean {
    if (this.walk) return this.walk(node).length > 0;
    return withTimeLimit(() => this.parsed.evaluate(this.optionsAt(node)).booleanValue());
  }

  /** As `holds`, but not by one item of a batch alone: what it compares may not have several values. */
  holdsForAll(node: Node): boolean {
    if (!this.holds(node)) return false;
    const isOneValue = (nodes: Node[], by: (node: Node) => string = textOf): boolean =>
      new Set(nodes.map(by)).size <= 1;
    if (this.isContentWithSome) {
      const leaves = leavesOf(node);
      if (![...this.names].every((name) => isOneValue(leaves.filter((leaf) => nameOf(leaf) === name)))) return false;
    }
    const nodesOf = (path: Parsed): Node[] => path.evaluate(this.optionsAt(node)).toArray?.() ?? [];
    if (this.compared.length === 0) return true;
    return withTimeLimit(() => this.compared.every(({ path, by }) => isOneValue(nodesOf(path), by)));
  }

  /** Throws XPathError if a part of it can never work on a document with this root. */
  checkFor(rootName: string): void {
    const syntax = this.parsed.expression.expression;
    for (const call of functionCalls(syntax)) this.tryOut(this.part(call));
    for (const { steps } of outerPaths(syntax)) {
      const first = steps.find(({ axis }) => axis !== AXIS.self);
      const localName = first?.nodeTest.localName;
      const name = first?.axis === AXIS.attribute ? `@${localName}` : localName;
      if (!localName || name === rootName || (first.axis !== AXIS.child && first.axis !== AXIS.attribute)) continue;
      throw new XPathError(`a path starts above the ${rootName}, so "${name}" finds nothing; write //${name}`);
    }
  }

  /** Whether another value in this leaf could change which nodes are selected, or what is computed. */
  mayRead(leaf: Node): boolean {
    return this.reads.has(ANY_NAME) || lineageOf(leaf).some((node) => this.reads.has(nameOf(node)));
  }

  /** The same for `holdsForAll`. */
  mayDecideForAll(leaf: Node): boolean {
    return this.mayRead(leaf) || (this.isContentWithSome && this.names.has(nameOf(leaf)));
  }

  /** Wrong argument counts and types show only in evaluation. An empty document needs no time limit. */
  private tryOut(parsed: Parsed): Value {
    try {
      return parsed.evaluate(this.optionsAt(new TreeBuilder().document));
    } catch (error) {
      throw new XPathError(describeError(error));
    }
  }

  private part(syntax: Syntax): Parsed {
    return Object.create(this.parsed, { expression: { value: new xpath.XPath(syntax) } });
  }

  private optionsAt(node: Node): Parameters<Parsed["evaluate"]>[0] {
    return { node, namespaces: (prefix) => this.namespaces[prefix] };
  }

  /** Has the library take the nodes of simple paths from our walk, so that a rule over a large reply stays linear. */
  private walkSimplePaths(syntax: Syntax): void {
    for (const child of childrenOf(syntax)) this.walkSimplePaths(child);
    if (!syntax.locationPath || syntax.filter) return;
    let context: Context;
    const testOf = (predicate: unknown): ((node: Node) => boolean) | undefined => {
      if (this.mayCount(predicate as Syntax)) return undefined;
      const condition = predicate as { evaluate(context: Context): Value };
      return (node) => condition.evaluate(Object.assign(context, { contextNode: node })).booleanValue();
    };
    const walk = walkerFor(syntax.locationPath, this.namespaces, testOf);
    const hasPredicates = syntax.locationPath.steps.some(({ predicates }) => predicates.length > 0);
    const evaluate = (outer: Context): Value => {
      if (hasPredicates) context = outer.clone();
      const nodes = walk?.(outer.contextNode) ?? [];
      return Object.assign(new xpath.XNodeSet(), { nodes, size: nodes.length });
    };
    if (walk) Object.defineProperty(syntax, "evaluate", { value: evaluate });
  }

  /** Whether a predicate may go by a node's position. */
  private mayCount(predicate: Syntax): boolean {
    if (functionCalls(predicate).some(({ functionName }) => functionName === "position" || functionName === "last")) {
      return true;
    }
    try {
      return this.tryOut(this.part(predicate)) instanceof xpath.XNumber;
    } catch {
      return true;
    }
  }

  private prepare(syntax: Syntax, declared: Namespaces): void {
    const { nodeTest, functionName, variable } = syntax;
    if (variable) throw new XPathError(`the variable $${variable} has no value`);
    if (functionName && !functions.getFunction(functionName, "")) {
      throw new XPathError(`XPath 1.0 has no function ${functionName}()`);
    }
    if (nodeTest?.localName) this.names.add(nodeTest.localName);
    if (syntax.str && /name\s*\(/.test(this.source)) this.names.add(syntax.str.replace(/^[^:]*:/, ""));
    if (nodeTest?.prefix) {
      const uri = Object.hasOwn(declared, nodeTest.prefix) ? declared[nodeTest.prefix] : undefined;
      if (!uri) throw new XPathError(`the prefix "${nodeTest.prefix}" is not declared; declare it or leave it out`);
      this.namespaces[nodeTest.prefix] = uri;
    } else if (nodeTest?.localName) {
      // The library's own allowAnyNamespaceForNoPrefix misses elements that have a prefix.
      const matches = (node: Node): boolean =>
        (node.nodeType === ELEMENT || node.nodeType === ATTRIBUTE) && node.localName === nodeTest.localName;
      syntax.nodeTest = Object.create(nodeTest, { matches: { value: matches } });
    }
    for (const child of childrenOf(syntax)) this.prepare(child, declared);
  }
}

const sandbox = createContext({ work: undefined });
const callWork = new Script("work()");

/** Nested predicates take exponential time, and the library has no hook to stop them. V8's watchdog does. */
function withTimeLimit<T>(work: () => T, triesLeft = MOST_TRIES): T {
  const before = process.cpuUsage();
  sandbox.work = work;
  try {
    return callWork.runInContext(sandbox, { timeout: TIME_LIMIT_MS }) as T;
  } catch (error) {
    if (errorCode(error) !== "ERR_SCRIPT_EXECUTION_TIMEOUT") throw new XPathError(describeError(error));
    // The watchdog goes by the wall clock, so it also strikes while a busy machine runs something else.
    const { user, system } = process.cpuUsage(before);
    const wasStarved = (user + system) / 1000 < TIME_LIMIT_MS / MOST_TRIES;
    if (wasStarved && triesLeft > 1) return withTimeLimit(work, triesLeft - 1);
    throw new XPathTooCostly(`it takes longer than ${TIME_LIMIT_MS} ms`);
  } finally {
    sandbox.work = undefined;
  }
}
