export type SoapVersion = "1.1" | "1.2";

export const ENVELOPE_NS: Record<SoapVersion, string> = {
  "1.1": "http://schemas.xmlsoap.org/soap/envelope/",
  "1.2": "http://www.w3.org/2003/05/soap-envelope",
};

export const CONTENT_TYPE: Record<SoapVersion, string> = {
  "1.1": "text/xml; charset=utf-8",
  "1.2": "application/soap+xml; charset=utf-8",
};

export const ADDRESSING_NS: ReadonlySet<string | null> = new Set([
  "http://www.w3.org/2005/08/addressing",
  "http://schemas.xmlsoap.org/ws/2004/08/addressing",
]);

export const XSI = "http://www.w3.org/2001/XMLSchema-instance";
export const ENCODING_11 = "http://schemas.xmlsoap.org/soap/encoding/";
export const ENCODING_12 = "http://www.w3.org/2003/05/soap-encoding";
export const SIGNATURE_NS = "http://www.w3.org/2000/09/xmldsig#";
export const ENCRYPTION_NS = "http://www.w3.org/2001/04/xmlenc#";

/** The namespace of the cache's own header blocks and of its invalidation service. */
export const CACHE_NS = "urn:soapcache:1";

export function versionOfNamespace(uri: string | null): SoapVersion | undefined {
  return uri === ENVELOPE_NS["1.1"] ? "1.1" : uri === ENVELOPE_NS["1.2"] ? "1.2" : undefined;
}
