import { AXIS, type LocationPath } from "./walk.js";

// Which values the result of an XPath expression can depend on, read off the library's parse tree.

/** The library's parse tree, which its typings leave out. */
export interface Syntax {
  nodeTest?: { localName?: string; prefix?: string | null };
  locationPath?: LocationPath;
  filter?: Syntax;
  filterPredicates?: Syntax[];
  functionName?: string;
  arguments?: Syntax[];
  variable?: string;
  /** The text of a literal. */
  str?: string;
}

/** Stands for a node of any name. */
export const ANY_NAME = "*";

/** Functions that take account of every node of their argument. */
const AGGREGATES = new Set(["count", "sum", "boolean", "not"]);
/** Functions that give a name of the first node of their argument. */
const NAMING = new Set(["local-name", "name", "namespace-uri"]);
/** Functions that ask which nodes there are, not what they hold. */
const STRUCTURAL = new Set(["count", "boolean", "not", ...NAMING]);
/** With no argument, these read the context node. */
const READ_CONTEXT = new Set(["string", "normalize-space", "string-length", "number"]);
const TEXT_TEST = 4;

export function childrenOf(syntax: Syntax): Syntax[] {
  return Object.values(syntax)
    .flat()
    .filter((value): value is Syntax => typeof value === "object" && value !== null);
}

/** The paths of which XPath's conversion to a string or a number would keep only the first node. */
export function pathsReadAsText(syntax: Syntax): Syntax[] {
  if (syntax.locationPath) return [syntax];
  if (syntax.functionName && AGGREGATES.has(syntax.functionName)) return [];
  return childrenOf(syntax).flatMap(pathsReadAsText);
}

const LOGIC = ["AndOperation", "OrOperation", "BarOperation"];

/** The paths whose values a condition compares, as against those that it only asks to exist. Predicates are left out. */
export function pathsCompared(syntax: Syntax, isTested = true): Syntax[] {
  const { locationPath, filter, functionName } = syntax;
  if (locationPath) return isTested ? [] : [syntax];
  if (filter) return pathsCompared(filter, isTested);
  if (functionName && NAMING.has(functionName)) return [];
  const testsOperands = functionName ? AGGREGATES.has(functionName) : LOGIC.includes(syntax.constructor.name);
  return childrenOf(syntax).flatMap((child) => pathsCompared(child, testsOperands));
}

/** The paths whose names a condition asks for. Predicates are left out. */
export function pathsNamed(syntax: Syntax): Syntax[] {
  if (syntax.locationPath) return [];
  if (syntax.filter) return pathsNamed(syntax.filter);
  return NAMING.has(syntax.functionName ?? "") ? (syntax.arguments ?? []) : childrenOf(syntax).flatMap(pathsNamed);
}

/** Whether a condition is content if some node has the values that a predicate asks for. Under not() it is of all. */
export function asksSomeToFit(syntax: Syntax, isTested = true): boolean {
  const { locationPath, filter, filterPredicates = [], functionName } = syntax;
  if (locationPath || filter) {
    const hasPredicates =
      filterPredicates.length > 0 || !!locationPath?.steps.some(({ predicates }) => predicates.length > 0);
    if (isTested && hasPredicates && namesRead(syntax, true).length > 0) return true;
    return !!filter && asksSomeToFit(filter, isTested);
  }
  if (functionName === "not") return false;
  const testsOperands = functionName ? AGGREGATES.has(functionName) : LOGIC.includes(syntax.constructor.name);
  return childrenOf(syntax).some((child) => asksSomeToFit(child, testsOperands));
}

/** The paths that start at the node on which the expression is evaluated, or at the root. */
export function outerPaths(syntax: Syntax): LocationPath[] {
  if (syntax.filter) return outerPaths(syntax.filter);
  return syntax.locationPath ? [syntax.locationPath] : childrenOf(syntax).flatMap(outerPaths);
}

export function functionCalls(syntax: Syntax): Syntax[] {
  return [...(syntax.functionName ? [syntax] : []), ...childrenOf(syntax).flatMap(functionCalls)];
}

/** The local names of the nodes whose values are looked at. `selecting`: this path's nodes are a result, not an input. */
export function namesRead(syntax: Syntax, selecting: boolean): string[] {
  const { functionName = "", locationPath, filter } = syntax;
  const readsContext = READ_CONTEXT.has(functionName) && syntax.arguments?.length === 0;
  if (readsContext || functionName === "id" || functionName === "lang") return [ANY_NAME];
  if (functionName) return (syntax.arguments ?? []).flatMap((given) => namesRead(given, STRUCTURAL.has(functionName)));

  const own = locationPath && !selecting ? [lastNameOf(locationPath)] : [];
  const isUnion = syntax.constructor.name === "BarOperation";
  const inner = childrenOf(syntax).flatMap((child) => namesRead(child, selecting && (isUnion || child === filter)));
  return [...own, ...inner];
}

function lastNameOf({ steps }: LocationPath): string {
  const last = steps.at(-1);
  // On another axis, such as following::, the text is some other element's.
  const isTextWithin = last?.nodeTest.type === TEXT_TEST && (last.axis === AXIS.child || last.axis === AXIS.descendant);
  return (isTextWithin ? steps.at(-2) : last)?.nodeTest.localName ?? ANY_NAME;
}
