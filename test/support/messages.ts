export const SOAP11 = "http://schemas.xmlsoap.org/soap/envelope/";
export const SOAP12 = "http://www.w3.org/2003/05/soap-envelope";
export const WSA = "http://www.w3.org/2005/08/addressing";
export const WSA_2004 = "http://schemas.xmlsoap.org/ws/2004/08/addressing";
export const WSSE = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-secext-1.0.xsd";
export const WSU = "http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-utility-1.0.xsd";
export const SERVICE_KEY = "http://fedex.com/GetTrackingInfo";
export const BY_NUMBER = "//TrackingNumber/text()";
export const SIGNATURE = '<ds:Signature xmlns:ds="http://www.w3.org/2000/09/xmldsig#">sig</ds:Signature>';

export function envelope(body, { header = "", ns = SOAP11 } = {}) {
  return `<s:Envelope xmlns:s="${ns}">${header && `<s:Header>${header}</s:Header>`}<s:Body>${body}</s:Body></s:Envelope>`;
}

export function operation(name, content = "", options = {}) {
  return envelope(`<${name} xmlns="http://fedex.com/">${content}</${name}>`, options);
}

export function track(number, { licence = "L1", ...options } = {}) {
  const content = `<TrackingNumber>${number}</TrackingNumber><LicenseKey>${licence}</LicenseKey>`;
  return operation("GetTrackingInfo", content, options);
}

export function result(value, options = {}) {
  return envelope(`<Result xmlns="http://fedex.com/"><Value>${value}</Value></Result>`, options);
}

export function fault(code, options = {}) {
  const content =
    options.ns === SOAP12
      ? `<s:Code><s:Value>s:${code}</s:Value></s:Code><s:Reason><s:Text xml:lang="en">no</s:Text></s:Reason>`
      : `<faultcode>s:${code}</faultcode><faultstring>no</faultstring>`;
  return envelope(`<s:Fault>${content}</s:Fault>`, options);
}

export function invalidate(messageKey, serviceKey = SERVICE_KEY) {
  const key = messageKey === undefined ? "" : `<messageKey>${messageKey}</messageKey>`;
  return `<ns:invalidate xmlns:ns="http://tempuri.org/"><serviceKey>${serviceKey}</serviceKey>${key}</ns:invalidate>`;
}

export function piggyback(messageKey) {
  return `<InvalidationRequest>${invalidate(messageKey)}</InvalidationRequest>`;
}

export function responseCache({ messageKey = BY_NUMBER, seconds = 300, more = "" } = {}) {
  return `<ResponseCache><messageKey>${messageKey}</messageKey><coherence><delta-freshness>${seconds}</delta-freshness></coherence>${more}</ResponseCache>`;
}

export function messageId(id, ns = WSA) {
  return `<a:MessageID xmlns:a="${ns}">${id}</a:MessageID>`;
}

export function usernameToken(user, password, { type = "PasswordText", nonce = "n0" } = {}) {
  return (
    `<o:Security xmlns:o="${WSSE}" xmlns:u="${WSU}"><u:Timestamp u:Id="t-${nonce}"><u:Created>${nonce}</u:Created></u:Timestamp>` +
    `<o:UsernameToken u:Id="u-${nonce}"><o:Username>${user}</o:Username>` +
    (password === undefined ? "" : `<o:Password Type="urn:profile#${type}">${password}</o:Password>`) +
    `<o:Nonce>${nonce}</o:Nonce><u:Created>${nonce}</u:Created></o:UsernameToken></o:Security>`
  );
}

/** The text of the first element with this local name. */
export function textIn(xml, name) {
  return new RegExp(`<(?:[\\w-]+:)?${name}(?: [^>]*)?>([^<]*)<`).exec(xml)?.[1];
}
