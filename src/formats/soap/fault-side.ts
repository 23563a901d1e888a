import { childElements, childNamed, type Element, expandedName, resolvePrefix, textOf } from "../xml/tree.js";
import { ADDRESSING_NS, versionOfNamespace } from "./names.js";

// Whether a fault is the provider's answer to a request, or says that it could not answer. The code alone does not
// tell: Java's stacks send a declared "not found" as a Server fault.

const WCF_NS = "http://schemas.microsoft.com/net/2005/12/windowscommunicationfoundation/dispatcher";

/** In these namespaces a stack describes an exception of its own accord: Axis, JAX-WS RI, CXF and WebLogic. */
const STACKS_NS =
  /^http:\/\/(xml\.apache\.org\/axis\/|jax-ws\.dev\.java\.net\/|cxf\.apache\.org\/fault|www\.bea\.com\/servers\/wls70\/webservice\/fault\/1\.0\.0)$/;
/** What WCF adds under includeExceptionDetailInFaults. */
const WCF_DETAIL = "{http://schemas.datacontract.org/2004/07/System.ServiceModel}ExceptionDetail";
const DIAGNOSTIC_NAME = /^(stack_?(trace)?|(back_?)?trace|traceback|host_?(name)?|(server|machine|node)_?name)$/i;
/** A name that says only that something went wrong. */
const GENERIC_NAME =
  /^(_|server|system|internal|runtime|debug|diagnostics?|exception|errors?|fault|cause|details?|info(rmation)?|data)+$/i;
const STACK_FRAMES = [
  // Java, and .NET in its several languages. A frame has a line of its own, or a package, a class and a method.
  /(^|\n|\t| {2})(at|bei|à|en|em|in|в) [\w$<>`/]{1,200}(\.[\w$<>`/+[\]]{1,200}){1,30}\(/,
  /\sat [\w$/]{1,200}(\.[\w$<>`]{1,200}){2,30}\(/,
  // Mono, Node, Python, PHP, Ruby and Perl.
  /\) (\[0x[\da-f]+\]|<0x)|\sat [^\n]{1,300}\.[cm]?[jt]s:\d+:\d+/,
  /Traceback \(most recent|(^|\s)#\d+ \S{1,300}\(\d+\): |\.rb:\d+:in | at \S{1,300}(\.p[lm]|\.cgi|\/\w+) line \d+/,
];
const HOST_NAME = /^([a-z\d-]+\.){2,}(com|net|org|local|localdomain|lan|internal|intranet|corp)$|^\d+(\.\d+){3}$/;
/** Refinements of `Server` that blame the caller. Axis wraps whatever the service's own code throws in the first. */
const ANSWERING_CODE = /^Server\.(userException|Unauth(enticated|orized))$/;
const AXIS_NS = "http://xml.apache.org/axis/";

/** `Server` in SOAP 1.1 and `Receiver` in 1.2, which SOAP 1.1, section 4.4.1, lets "Server.Busy" refine. */
export function isServerCode(code: Element | undefined): boolean {
  const { namespace, name } = qnameIn(code);
  // Sloppy providers leave the prefix out or undeclared. One bound to another namespace is an application's own code.
  return /^(Server|Receiver)(\.|$)/.test(name) && (!namespace || !!versionOfNamespace(namespace));
}

export function codeIn(fault: Element): Element | undefined {
  return childNamed(fault, "faultcode") ?? childNamed(childNamed(fault, "Code"), "Value");
}

export function saysProviderFailed(fault: Element): boolean {
  const codes = [codeIn(fault), childNamed(childNamed(childNamed(fault, "Code"), "Subcode"), "Value")];
  if (codes.some(isReceiverSubcode)) return true;
  if (!isServerCode(codes[0]) || codes.some(isAnsweringCode)) return false;
  const detail = childNamed(fault, "detail") ?? childNamed(fault, "Detail");
  return !detail || !holdsApplicationData(detail);
}

/** A subcode in a namespace of its own is what SOAP 1.1 would have sent in place of `Server`. */
function isAnsweringCode(code: Element | undefined): boolean {
  const { namespace, name } = qnameIn(code);
  return ANSWERING_CODE.test(name) || (!!namespace && !versionOfNamespace(namespace) && !STACKS_NS.test(namespace));
}

/** SOAP 1.1 has no subcodes, so there these take the place of `Server`. */
function isReceiverSubcode(code: Element | undefined): boolean {
  const { namespace, name } = qnameIn(code);
  if (namespace === WCF_NS) return name === "InternalServiceFault" || name === "ServerTooBusy";
  if (namespace === AXIS_NS) return name === "Server.NoService";
  return ADDRESSING_NS.has(namespace ?? null) && name === "EndpointUnavailable";
}

function qnameIn(code: Element | undefined): { namespace: string | undefined; name: string } {
  const [, prefix, name = ""] = /^(?:([^:]+):)?(.*)$/s.exec(textOf(code).trim()) ?? [];
  return { namespace: code && prefix ? resolvePrefix(code, prefix) : undefined, name };
}

function holdsApplicationData(element: Element): boolean {
  const children = childElements(element);
  if (children.length > 0) return children.some(isApplications);
  const text = textOf(element).trim();
  return text !== "" && !isStackTrace(text) && !HOST_NAME.test(text);
}

/** An element counts by its name, as in `<NotFound/>`, unless that says nothing. */
function isApplications(element: Element): boolean {
  const isStacks = STACKS_NS.test(element.namespaceURI ?? "") || expandedName(element) === WCF_DETAIL;
  if (isStacks || DIAGNOSTIC_NAME.test(element.localName ?? "")) return false;
  const children = childElements(element);
  if (children.length === 0 && isStackTrace(textOf(element))) return false;
  if (!GENERIC_NAME.test(element.localName ?? "")) return true;
  return children.length > 0
    ? children.some(isApplications)
    : element.attributes.length > 0 || holdsApplicationData(element);
}

function isStackTrace(text: string): boolean {
  return STACK_FRAMES.some((frame) => frame.test(text.slice(0, 4096)));
}
