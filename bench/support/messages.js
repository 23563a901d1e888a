const OPEN =
  '<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/" xmlns:a="http://www.w3.org/2005/08/addressing">';
export const HEADERS = { "Content-Type": "text/xml; charset=utf-8", SOAPAction: '"urn:track"' };

export function envelope(body, header = "") {
  return `${OPEN}${header && `<s:Header>${header}</s:Header>`}<s:Body>${body}</s:Body></s:Envelope>`;
}

export function request(number, { id, transaction, operation = "GetTrackingInfo" } = {}) {
  const header = id
    ? `<a:Action>urn:track</a:Action><a:MessageID>${id}</a:MessageID><a:To>http://example.com/tracking</a:To>`
    : "";
  return envelope(
    `<${operation} xmlns="http://example.com/tracking/"><TrackingNumber>${number}</TrackingNumber><LicenseKey>0123456789abcdef</LicenseKey>${transactionId(transaction)}</${operation}>`,
    header,
  );
}

function transactionId(value) {
  return value ? `<TransactionId>${value}</TransactionId>` : "";
}

const fillings = new Map();

/** About `bytes` long, and made of small elements as real replies are. */
export function reply(bytes, number, relatesTo, transaction) {
  if (!fillings.has(bytes)) {
    let events = "";
    for (let n = 0; events.length < bytes - 260; n++)
      events += `<Event><At>${1767225600 + n * 7919}</At><Depot>${(n * 2654435761).toString(36)}</Depot></Event>`;
    fillings.set(bytes, events);
  }
  return envelope(
    `<Result><Number>${number}</Number>${transactionId(transaction)}${fillings.get(bytes)}</Result>`,
    relatesTo ? `<a:RelatesTo>${relatesTo}</a:RelatesTo>` : "",
  );
}

const DENSE = Array.from(
  { length: 39 },
  (_, n) =>
    `<Ev><At>${1767225600 + n * 7919}</At><To>${(n * 2654435761).toString(36).slice(-7).padStart(7, "0")}</To></Ev>`,
).join("");

/** 2 KB in 121 elements. */
export function denseReply(number) {
  return envelope(`<Result><Number>${number}</Number>${DENSE}</Result>`);
}

export function search(genre, maxPrice) {
  return envelope(`<SearchBooks><genre>${genre}</genre><maxPrice>${maxPrice}</maxPrice></SearchBooks>`);
}

const shelves = new Map();

/** Of `rows` books with prices from 0 to 100, those at `maxPrice` or less. */
export function bookReply(rows, genre, maxPrice) {
  const name = `${rows} ${genre} ${maxPrice}`;
  if (shelves.size > 1000) shelves.clear();
  if (!shelves.has(name)) {
    const books = Array.from({ length: rows }, (_, id) => ({ id, price: ((id * 37) % 1000) / 10 }))
      .filter(({ price }) => price <= Number(maxPrice))
      .map(
        ({ id, price }) =>
          `<book><id>${id}</id><title>Title ${id}</title><genre>${genre}</genre><price>${price}</price></book>`,
      );
    shelves.set(name, envelope(`<books>${books.join("")}</books>`));
  }
  return shelves.get(name);
}
