// Awkward content of about a given size, for requests and replies.

const fill = (piece) => (bytes) => piece.repeat(bytes / piece.length);

export const SHAPES = {
  "small elements": fill("<v>1</v>"),
  "one text": (bytes) => `<v>${fill("x")(bytes)}</v>`,
  colons: (bytes) => `<v>${Array.from({ length: bytes / 10 }, (_, n) => `k${n}: `.padStart(10)).join("")}</v>`,
  attributes: fill(`<v ${Array.from({ length: 900 }, (_, n) => `a${n}="1"`).join(" ")}/>`),
  namespaces: fill('<p:v xmlns:p="urn:p">p:x</p:v>'),
  references: (bytes) => `<v>${fill("&#233;&amp;")(bytes)}</v>`,
  nesting: fill("<v>".repeat(190) + "</v>".repeat(190)),
};
