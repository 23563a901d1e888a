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
/** A frame as Java or .NET prints it, as Python and PHP do, or the end of Perl's `die`. */
const STACK_FRAME =
  /(^|\s)at [\w$<>`/]{1,200}\.[\w$.<>`/]{1,300} ?\(|Traceback \(most recent|(^|\s)#\d+ \S{1,300}\(\d+\): | at \S{1,300} line \d+/;
const HOST_NAME = /^[a-z\d-]+(\.[a-z\d-]+){2,}$/;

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
  // Axis wraps whatever the service's own code throws in this one.
  if (!isServerCode(codes[0]) || codes.some((code) => qnameIn(code).name === "Server.userException")) return false;
  const detail = childNamed(fault, "detail") ?? childNamed(fault, "Detail");
  return !detail || !holdsApplicationData(detail);
}

/** SOAP 1.1 has no subcodes, so there these take the place of `Server`. */
function isReceiverSubcode(code: Element | undefined): boolean {
  const { namespace, name } = qnameIn(code);
  if (namespace === WCF_NS) return name === "InternalServiceFault" || name === "ServerTooBusy";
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

/** An empty element counts, as in `<NotFound/>`: its name is the answer. */
function isApplications(element: Element): boolean {
  const isStacks = STACKS_NS.test(element.namespaceURI ?? "") || expandedName(element) === WCF_DETAIL;
  if (isStacks || DIAGNOSTIC_NAME.test(element.localName ?? "")) return false;
  const children = childElements(element);
  return children.length > 0 ? children.some(isApplications) : !isStackTrace(textOf(element));
}

function isStackTrace(text: string): boolean {
  return STACK_FRAME.test(text.slice(0, 4096));
}
