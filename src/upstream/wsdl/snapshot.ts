import { sha256 } from "../../base/digest.js";
import { describeError, redactUrl } from "../../base/errors.js";
import { applyEdits, escapeXml } from "../../formats/xml/edit.js";
import { type BindingOperation, type Outline, outlineOf, type Reference } from "./document.js";
import { type FetchScope, fetchText, mayFetch } from "./fetcher.js";

/** A WSDL with all its imports. It is stored as JSON, so fields are only ever added. */
export interface Snapshot {
  /** The first is the WSDL itself. */
  documents: WsdlDocument[];
  /** Imports that were left as they are, or could not be fetched, each with the cause. */
  problems: string[];
  /** Every import that may be fetched was fetched. */
  complete: boolean;
}

export interface WsdlDocument extends Omit<Outline, "references"> {
  id: string;
  text: string;
  /** `target` is the id of the document referred to, if the gateway serves it. */
  references: (Reference & { target?: string })[];
}

export interface WsdlOperation extends BindingOperation {
  /** The local name of the Body's first child, by which the config names the operation. */
  element: string;
}

export interface Endpoint {
  /** The port's name in the gateway's URL; undefined for the upstream itself. */
  port: string | undefined;
  url: URL;
}

const MOST_DOCUMENTS = 500;
const MOST_TEXT = 64 * 2 ** 20;

/** Fetches a WSDL and what it names, and nothing else. Throws if the WSDL itself cannot be had. */
export async function crawl(root: URL, upstream: URL | undefined, scope: FetchScope): Promise<Snapshot> {
  const snapshot: Snapshot = { documents: [], problems: [], complete: true };
  const idOf = (url: URL): string => sha256(url.href.replace(/#.*/, "").replace(/\/\/[^/]*@/, "//")).slice(0, 16);
  const queue = new Map([[idOf(root), root]]);
  let size = 0;

  for (const [id, location] of queue) {
    try {
      if (snapshot.documents.length >= MOST_DOCUMENTS || size > MOST_TEXT)
        throw new Error("the WSDL has too many imports");
      const { text, url } = await fetchText(location, scope);
      const document: WsdlDocument = { id, text, ...(await outlineOf(text)) };
      if (location === root && !document.isWsdl) throw new Error("it is a schema, not a WSDL");
      snapshot.documents.push(document);
      size += text.length;
      scope.onFetch?.(url);

      for (const reference of document.references.filter(({ kind }) => kind !== "address")) {
        const target = await importUrl(reference.value, url, { snapshot, upstream, scope });
        if (target) {
          reference.target = idOf(target);
          if (!queue.has(reference.target)) queue.set(reference.target, target);
        } else
          snapshot.problems.push(`${reference.value}: outside the provider's origin and the WSDL's folder (wsdlRoot)`);
      }
    } catch (error) {
      if (location === root) throw error;
      snapshot.problems.push(`${redactUrl(location)}${location.search}: ${describeError(error)}`);
      snapshot.complete = false;
    }
  }
  return snapshot;
}

async function importUrl(
  location: string,
  base: URL,
  { snapshot, upstream, scope }: { snapshot: Snapshot; upstream: URL | undefined; scope: FetchScope },
): Promise<URL | undefined> {
  const url = URL.parse(location.replaceAll("\\", "/"), base.href);
  if (!url || (url.protocol === "file:" && base.protocol !== "file:")) return undefined;
  if (await mayFetch(url, scope)) return url;
  // Behind a load balancer a provider writes its inner host name, in its imports as in its addresses.
  return upstream && url.origin === innerOrigin(snapshot, upstream) ? onOrigin(url, upstream) : undefined;
}

function addressesOf({ documents }: Snapshot): Reference[] {
  return documents.flatMap(({ references }) => references.filter(({ kind }) => kind === "address"));
}

function httpUrl(address: string): URL | undefined {
  const url = URL.parse(address);
  return url && /^https?:$/.test(url.protocol) ? url : undefined;
}

/** The origin by which the WSDL calls the upstream's server. */
function innerOrigin(snapshot: Snapshot, upstream: URL): string | undefined {
  const urls = addressesOf(snapshot).flatMap(({ value }) => httpUrl(value) ?? []);
  const same =
    urls.find((url) => url.origin === upstream.origin) ?? urls.find((url) => url.pathname === upstream.pathname);
  return (same ?? urls[0])?.origin;
}

function onOrigin(url: URL, upstream: URL): URL {
  return Object.assign(new URL(upstream), { pathname: url.pathname, search: url.search });
}

export function firstAddress(snapshot: Snapshot): string | undefined {
  const urls = addressesOf(snapshot).flatMap(({ value }) => httpUrl(value) ?? []);
  return urls[0]?.href;
}

/** Where each of the WSDL's addresses leads. If they are all one, it is the upstream, whatever they say. */
export function endpointsOf(snapshot: Snapshot, upstream: URL): Map<string, Endpoint> {
  const addresses = addressesOf(snapshot);
  const several = new Set(addresses.map(({ value }) => httpUrl(value)?.href).filter((href) => href)).size > 1;
  const inner = innerOrigin(snapshot, upstream);
  const endpoints = new Map<string, Endpoint>();
  const taken = new Set<string>();

  for (const { value, port = "" } of addresses) {
    if (endpoints.has(value)) continue;
    const given = several ? httpUrl(value) : undefined;
    const url = given && given.origin === inner ? onOrigin(given, upstream) : given;
    let name = encodeURIComponent(port);
    while (taken.has(name)) name += "_";
    taken.add(name);
    endpoints.set(value, url && url.href !== upstream.href ? { port: name, url } : { port: undefined, url: upstream });
  }
  return endpoints;
}

export function operationsOf({ documents }: Snapshot): WsdlOperation[] {
  const partsOf = new Map<string, Outline["messages"]>();
  for (const part of documents.flatMap(({ messages }) => messages)) {
    if (!partsOf.get(part[0])?.push(part)) partsOf.set(part[0], [part]);
  }
  const inputs = new Map(documents.flatMap((document) => document.inputs));
  return documents
    .flatMap(({ operations }) => operations)
    .map((operation) => {
      const { name, portType, rpc, bodyParts, headerParts = [] } = operation;
      const parts = rpc ? [] : (partsOf.get(inputs.get(`${portType} ${name}`) ?? "") ?? []);
      const first = parts.find(
        ([message, , part = ""]) => bodyParts?.includes(part) ?? !headerParts.includes(`${message} ${part}`),
      );
      return { ...operation, element: first?.[1] ?? name };
    });
}

/**
 * The document with its imports and addresses pointing at `serviceUrl`. Nothing else in it changes. `query` is what the
 * caller added to `?wsdl`: its imports need that too, and an address keeps the parts of it that the provider put there.
 */
export function render(
  document: WsdlDocument,
  endpoints: Map<string, Endpoint>,
  serviceUrl: string,
  query = "",
): string {
  const asked = new URLSearchParams(query);
  const suffixOf = ({ kind, value, target }: WsdlDocument["references"][number]): string | undefined => {
    if (kind !== "address") return target && `?${kind}=${target}${query && `&${query}`}`;
    const port = endpoints.get(value)?.port;
    const kept = new URLSearchParams([...(httpUrl(value)?.searchParams ?? [])].filter(([name]) => asked.has(name)));
    return (port === undefined ? "" : PORT_PREFIX + port) + (kept.size > 0 ? `?${kept}` : "");
  };
  const edits = document.references.flatMap((reference) => {
    const suffix = suffixOf(reference);
    return suffix === undefined
      ? []
      : { start: reference.start, end: reference.end, text: escapeXml(serviceUrl + suffix) };
  });
  return applyEdits(document.text, edits);
}

export const PORT_PREFIX = "/_port/";
