import { FACT } from "../calls/observing/paths.js";
import { TRAIT } from "../storage/database/observations.js";
import type { ErrorHint } from "./errors.js";
import { expressionFor } from "./expressions.js";
import type { Doubt, Roles } from "./roles.js";
import type { Settings } from "./shapes.js";
import { type Column, shareWith, type Traffic } from "./traffic.js";
import { count, namesOf, percent } from "./words.js";

/** The settings that the fields call for, each with its reason. */
export interface Findings {
  settings: Settings;
  evidence: string[];
}

const DOUBTS: Record<Doubt, string> = {
  untried: "too few calls differed in it alone to show that it does not matter",
  "changes-reply": "calls that differed in it alone got different replies",
  flickers: "now and then a single call got another reply than those around it",
};

export function findingsOf(traffic: Traffic, roles: Roles, errors: readonly ErrorHint[]): Findings {
  const parts = [credentials(traffic), perCall(traffic, roles), volatile(traffic, roles), replies(traffic, errors)];
  return {
    settings: Object.assign({}, ...parts.map(({ settings }) => settings)),
    evidence: parts.flatMap(({ evidence }) => evidence),
  };
}

function credentials(traffic: Traffic): Findings {
  const { columns } = traffic;
  const found: Findings = { settings: {}, evidence: [] };
  const fields = columns.filter((column) => column.side === "request" && !column.isFact && isSecret(column));
  if (fields.length > 0 || columns.some(({ name }) => name === FACT.caller)) {
    found.settings.credentials = "partition";
    const what = fields.length > 0 ? `${namesOf(fields)} looks like a credential` : "Calls carry credentials";
    found.evidence.push(`${what}, so each caller gets entries of their own.`);
  }
  if (fields.length > 0) found.settings.credentialFields = fields.map((field) => expressionFor(field, traffic));
  if (columns.some(({ name }) => name === FACT.private)) {
    found.settings.storePrivate = true;
    found.evidence.push("The provider marks replies private, as ASP.NET does with all. storePrivate overrules that.");
  }
  return found;
}

function isSecret(column: Column): boolean {
  return shareWith(column, TRAIT.secret) > 0;
}

function perCall(traffic: Traffic, { leftOut, keptIn }: Roles): Findings {
  const news = leftOut.filter(({ isDeclared }) => !isDeclared);
  const perCallFields = news.map(({ column, echoes }) => {
    const request = expressionFor(column, traffic);
    const places = echoes.map((echo) => expressionFor(echo, traffic));
    return places.every((place) => place === request) ? request : { request, reply: places.join(" | ") };
  });
  const evidence = [
    ...news.map(({ column, echoes, pairs }) => {
      const repeated = echoes.length > 0 ? ` The reply repeats it in ${namesOf(echoes)}.` : "";
      const proof = `${count(pairs, "pair")} of calls that differed in it show that the answer does not`;
      return `${column.name} is new in each call, and ${proof}.${repeated}`;
    }),
    ...keptIn.map(({ column, doubt }) => `${column.name} seldom repeats, but stays in the key: ${DOUBTS[doubt]}.`),
  ];
  return { settings: perCallFields.length > 0 ? { perCallFields } : {}, evidence };
}

function volatile(traffic: Traffic, roles: Roles): Findings {
  const fields = roles.volatile.filter((column) => shareWith(column, TRAIT.declared) <= 0.5);
  if (fields.length === 0) return { settings: {}, evidence: [] };
  return {
    settings: { volatileFields: fields.map((field) => expressionFor(field, traffic)) },
    evidence: [`The reply says when or how it was made, in ${namesOf(fields)}. A hit has that as it was first sent.`],
  };
}

function replies(traffic: Traffic, errors: readonly ErrorHint[]): Findings {
  if (errors.length === 0) return { settings: {}, evidence: [] };
  const share = errors.reduce((sum, { calls }) => sum + calls, 0) / traffic.count;
  return {
    settings: { replies: errors.map(({ when }) => ({ when, is: "refusal" })) },
    evidence: [
      `${percent(share)} of the replies look like errors inside an HTTP 200. As refusals they are not stored. ` +
        "If they mean an outage, make them failures, and a stale copy stands in.",
    ],
  };
}
