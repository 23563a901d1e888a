import { remembered } from "./remembered.js";

/** A name is judged by this much of its end. */
const LONGEST_NAME = 200;

/** `X-ApiKey` and `x_api_key` are both "x api key". */
export const wordsOf = remembered((name): string =>
  name
    .slice(-LONGEST_NAME)
    .replace(/(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=[a-zA-Z])(?=\d+$)|[^a-zA-Z\d]+/g, " ")
    .trim()
    .toLowerCase(),
);
