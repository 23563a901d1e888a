import { operation, result, textIn } from "./messages.js";

export const rate = (item, id = crypto.randomUUID()) =>
  operation("GetRate", `<Txn>${id}</Txn><Item>article-${item}</Item><Password>hunter2-9f8e</Password>`);

/** A read that repeats its id and says when it answered, and beside it a write. */
export function answerRates({ provider, clock }) {
  provider.answer(({ text }) => {
    if (!text.includes("GetRate")) return result("OK");
    const [id, price] = [textIn(text, "Txn"), `price-of-${textIn(text, "Item")}`];
    return result(price).replace("<Value>", `<Txn>${id}</Txn><At>${new Date(clock.now()).toISOString()}</At><Value>`);
  });
}

/** Ten minutes of calls that end now: enough for advice on GetRate and on Poke. */
export async function sendRates(world, gateway) {
  world.clock.advance(-600_000);
  for (let round = 0; round < 100; round++) {
    world.clock.advance(6000);
    const reads = Array.from({ length: 8 }, (_, index) => rate((round * 8 + index) % 23));
    await Promise.all([...reads, operation("Poke", `<Item>${round % 5}</Item>`)].map((body) => gateway.call(body)));
  }
  await gateway.core.calls.observer.flush();
}

export const RATE_SETTINGS = {
  credentials: "partition",
  credentialFields: ["//Password"],
  perCallFields: ["//Txn"],
  volatileFields: ["//At"],
};
