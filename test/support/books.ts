import { envelope, operation } from "./messages.js";

export const BOOKS_RULE = {
  rows: "//book",
  limit: 100,
  filters: [
    { param: "//genre", field: "genre", op: "eq" },
    { param: "//maxPrice", field: "price", op: "le", type: "number" },
  ],
};

/** An array is a repeated parameter. */
export function search(parameters = {}, options = {}) {
  const leaves = Object.entries(parameters).flatMap(([name, values]) =>
    [values].flat().map((value) => `<${name}>${value}</${name}>`),
  );
  return operation("SearchBooks", leaves.join(""), options);
}

export function bookList(books, { before = "", attributes = "", ...options } = {}) {
  const fields = (book) => Object.entries(book).map(([name, value]) => `<b:${name}>${value}</b:${name}>`);
  const rows = books.map((book) => `\n  <b:book>${fields(book).join("")}</b:book>`);
  return envelope(
    `<b:Found xmlns:b="urn:books">${before}<b:books${attributes}>${rows.join("")}\n</b:books></b:Found>`,
    options,
  );
}
