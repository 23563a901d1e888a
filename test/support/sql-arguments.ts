import { expect } from "vitest";
import { UserError } from "../../src/base/errors.js";
import { childElements } from "../../src/formats/xml/tree.js";
import type { TypedService } from "../../src/ways-in/bridge/typed-service.js";
import { envelope } from "./messages.js";
import { infosetOf, NAMESPACES, parsed } from "./wsdls.js";

/** The Body is compared as an infoset. */
export async function expectBody(typed: TypedService, args: unknown, xml: string, validate = true): Promise<void> {
  const built = await typed.build("Get", JSON.stringify(args), { validate });
  const expected = await parsed(envelope(`<x ${NAMESPACES}>${xml}</x>`));
  expect(childElements((await parsed(built.xml)).body).map(infosetOf)).toEqual(
    childElements(childElements(expected.body)[0]).map(infosetOf),
  );
}

export const inGet = (xml: string): string => `<Get xmlns="urn:t">${xml}</Get>`;

export async function refusalOf(typed: TypedService, args: unknown): Promise<string> {
  const error = await typed.build("Get", JSON.stringify(args), { validate: true }).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UserError);
  return error.message;
}
