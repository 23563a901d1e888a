// Set-Cookie, as RFC 6265 has it.

export interface CookieScope {
  domain: string | undefined;
  path: string;
}

function attributeIn(cookie: string, name: string): string | undefined {
  const attributes = cookie.split(";").slice(1);
  const found = attributes.findLast((attribute) => nameOf(attribute) === name);
  return found?.slice(found.indexOf("=") + 1).trim();
}

function nameOf(attribute: string): string {
  return (attribute.split("=", 1)[0] as string).trim().toLowerCase();
}

/** Where a client sends a cookie that came in the reply to `requestPath` (section 5.3). */
export function scopeOf(cookie: string, requestPath: string): CookieScope {
  const path = attributeIn(cookie, "path");
  const folder = requestPath.replace(/\?.*/s, "").replace(/\/[^/]*$/, "") || "/";
  return {
    domain: attributeIn(cookie, "domain")?.replace(/^\./, "").toLowerCase(),
    path: path?.startsWith("/") ? path : folder,
  };
}

/** The cookie for another host and path. Over plain HTTP it loses what a client accepts only with TLS. */
export function rescoped(cookie: string, path: string, overTls: boolean): string {
  const [pair, ...attributes] = cookie.split(";");
  const needsTls = (attribute: string): boolean => /^\s*(secure|partitioned|samesite\s*=\s*none)\s*$/i.test(attribute);
  const kept = attributes.filter((attribute) => nameOf(attribute) !== "domain" && (overTls || !needsTls(attribute)));
  const at = kept.findLastIndex((attribute) => nameOf(attribute) === "path");
  if (at === -1 && path !== "/") kept.push(` Path=${path}`);
  if (at !== -1) kept[at] = (kept[at] as string).replace(/(=.*)?$/, () => `=${path}`);
  return [pair, ...kept].join(";");
}
