import { ATTRIBUTE, ELEMENT, type Element, type Node, orderOf, TEXT } from "./tree.js";

// Simple paths are most of what users write. The xpath library takes quadratic time over their node sets
// and needs a watchdog, so these are walked here, in linear time, from the library's own parse tree.

export interface LocationPath {
  absolute: boolean;
  steps: {
    axis: number;
    predicates: unknown[];
    nodeTest: { type: number; prefix?: string | null; localName?: string };
  }[];
}

type Step = (from: readonly Node[]) => Node[];
type Test = (node: Node) => boolean;

/** The library's numbers. */
export const AXIS = { attribute: 2, child: 3, descendant: 4, descendantOrSelf: 5, self: 12 };
const TEST = { any: 0, name: 2, text: 4, node: 6 };

/** Gives the nodes that the path selects, in document order. Undefined if the path is not that simple. */
export function walkerFor(
  path: LocationPath,
  namespaces: Record<string, string>,
  testOfPredicate: (predicate: unknown) => Test | undefined = () => undefined,
): ((from: Node) => Node[]) | undefined {
  const steps: Step[] = [];
  for (const { axis, predicates, nodeTest } of withDescendantSteps(path.steps)) {
    const test = testFor(nodeTest, axis === AXIS.attribute ? ATTRIBUTE : ELEMENT, namespaces);
    const step = test && stepFor(axis, test);
    const conditions = predicates.map(testOfPredicate);
    if (!step || conditions.includes(undefined)) return undefined;
    steps.push(step, ...conditions.map((holds) => (from: readonly Node[]) => from.filter(holds as Test)));
  }
  return (from) => {
    let nodes = [path.absolute ? (from.ownerDocument ?? from) : from];
    for (const step of steps) nodes = step(nodes);
    return nodes;
  };
}

/** `//name` in one step, which needs no list of all nodes. No predicate that is walked here asks for a position. */
function withDescendantSteps(steps: LocationPath["steps"]): LocationPath["steps"] {
  const isBeforeChild = (at: number): boolean => {
    const step = steps[at];
    const isAnyNode = step?.axis === AXIS.descendantOrSelf && step.nodeTest.type === TEST.node;
    return isAnyNode && step.predicates.length === 0 && steps[at + 1]?.axis === AXIS.child;
  };
  return steps.flatMap((step, at) => {
    if (isBeforeChild(at)) return [];
    return isBeforeChild(at - 1) ? { ...step, axis: AXIS.descendant } : step;
  });
}

function testFor(
  { type, prefix, localName }: LocationPath["steps"][0]["nodeTest"],
  kind: number,
  namespaces: Record<string, string>,
): Test | undefined {
  if (type === TEST.node) return () => true;
  if (type === TEST.text) return (node) => node.nodeType === TEXT;
  if (type === TEST.any) return (node) => node.nodeType === kind;
  if (type !== TEST.name) return undefined;
  return (node) =>
    node.localName === localName && node.nodeType === kind && (!prefix || node.namespaceURI === namespaces[prefix]);
}

function stepFor(axis: number, test: Test): Step | undefined {
  if (axis === AXIS.self) return (from) => from.filter(test);
  if (axis === AXIS.attribute) return (from) => attributesOf(from, test);
  if (axis === AXIS.child) return (from) => childrenOf(from, test);
  if (axis === AXIS.descendant)
    return (from) =>
      descendantsOf(
        childrenOf(from, () => true),
        test,
      );
  return axis === AXIS.descendantOrSelf ? (from) => descendantsOf(from, test) : undefined;
}

function attributesOf(owners: readonly Node[], test: Test): Node[] {
  const found: Node[] = [];
  for (const owner of owners) {
    const attributes = owner.nodeType === ELEMENT ? (owner as Element).attributes : [];
    for (let at = 0; at < attributes.length; at++) if (test(attributes[at] as Node)) found.push(attributes[at] as Node);
  }
  return found;
}

function childrenOf(parents: readonly Node[], test: Test): Node[] {
  const found: Node[] = [];
  for (const parent of parents) {
    for (let child = parent.firstChild; child; child = child.nextSibling) if (test(child)) found.push(child);
  }
  return parents.length > 1 ? found.sort((a, b) => orderOf(a) - orderOf(b)) : found;
}

/** The tops are in document order, so one that lies within another has been visited already. */
function descendantsOf(tops: readonly Node[], test: Test): Node[] {
  const found: Node[] = [];
  let last = -1;
  const visit = (node: Node): void => {
    last = orderOf(node);
    if (test(node)) found.push(node);
    for (let child = node.firstChild; child; child = child.nextSibling) visit(child);
  };
  for (const top of tops) if (orderOf(top) > last) visit(top);
  return found;
}
