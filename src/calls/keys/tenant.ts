import { setValue } from "../../formats/xml/leaves.js";
import type { Plan } from "../planning/plan.js";
import { type CallRequest, readRequest } from "../request.js";
import { credentialsOf, credentialText } from "./credentials.js";
import { perCallValuesOf } from "./per-call.js";

/** By the part of a plan that the repeats of one request share. */
const known = new WeakMap<object, Promise<string>>();

/** Whom the provider takes a call to be from, as a keyed hash: its credentials, `keyHeaders`, path and query. */
export function tenantOf(plan: Plan, request: CallRequest): Promise<string> {
  if (!plan.cached) return workOut(plan, request);
  const tenant = known.get(plan.cached) ?? workOut(plan, request);
  known.set(plan.cached, tenant);
  return tenant;
}

async function workOut({ service, rule }: Plan, request: CallRequest): Promise<string> {
  const { headers, path } = request;
  const { headers: roles, keyedDigest } = service.rules.scope;
  let credentials = JSON.stringify([roles.credentialsIn(headers), ""]);
  try {
    if (rule) {
      const message = await readRequest(request, service.limits);
      const found = credentialsOf(headers, message, rule.credentials);
      for (const { leaf } of perCallValuesOf(message, rule.perCall, found)) setValue(leaf, "-");
      credentials = await credentialText(found);
    }
  } catch {
    // Planning has reported what cannot be read. Its HTTP headers are then all that is known of the caller.
  }
  const keyed = service.config.keyHeaders.map((name) => roles.valuesOf(headers, name));
  return keyedDigest(JSON.stringify(["tenant", credentials, keyed, path])).slice(0, 16);
}
