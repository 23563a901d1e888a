const TOKEN = "soapcache-token";

/** Fired on `window` when the gateway wants another token. */
export const SIGNED_OUT = "signed-out";

export function hasToken(): boolean {
  return sessionStorage.getItem(TOKEN) !== null;
}

export function keepToken(token: string): void {
  sessionStorage.setItem(TOKEN, token);
}

/** The path is relative, so the page also works behind a proxy's prefix. */
export async function api<Answer>(
  method: string,
  path: string,
  input: Record<string, string | undefined> = {},
): Promise<Answer> {
  const given = Object.entries(input).filter((pair): pair is [string, string] => !!pair[1]);
  const response = await fetch(`api/${path}${method === "GET" ? `?${new URLSearchParams(given)}` : ""}`, {
    method,
    headers: { Authorization: `Bearer ${sessionStorage.getItem(TOKEN)?.replace(/[^\x20-\x7e]/g, "")}` },
    body: method === "GET" ? undefined : JSON.stringify(Object.fromEntries(given)),
  }).catch(() => {
    throw new Error("The gateway cannot be reached.");
  });
  if (response.status === 401) {
    sessionStorage.removeItem(TOKEN);
    dispatchEvent(new Event(SIGNED_OUT));
  }
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}
