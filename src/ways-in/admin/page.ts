import { hash } from "node:crypto";
import { readFileSync } from "node:fs";
import { packagePath } from "../../base/files.js";

export interface Page {
  html: string;
  /** The page's own script and style may run, and nothing else. */
  policy: string;
}

/** The dashboard as one document. It holds no data, and asks for the token if it has none. */
export function loadPage(): Page {
  const [script = "", style = ""] = ["js", "css"].map((kind) =>
    readFileSync(packagePath(`dist/dashboard/main.${kind}`), "utf8"),
  );
  const allow = (text: string): string => `'sha256-${hash("sha256", text, "base64")}'`;
  return {
    html:
      '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">' +
      `<title>soapcache</title><link rel="icon" href="data:,"><style>${style}</style></head>` +
      `<body><noscript>The dashboard needs JavaScript.</noscript><script type="module">${script}</script></body></html>`,
    policy: `default-src 'none'; script-src ${allow(script)}; style-src ${allow(style)}; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`,
  };
}
