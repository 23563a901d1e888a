import type { RedisClient } from "./site.js";

/**
 * Hands over the jobs under `queueKey`, and deletes each once `add` has it. They came into a cluster with the data of a
 * single server. There their keys lie on different nodes, out of reach of BullMQ's scripts.
 */
export async function adoptStrays(
  client: RedisClient,
  queueKey: string,
  add: (data: string) => Promise<void>,
): Promise<void> {
  const adopt = async (id: string, unlist: () => Promise<unknown>): Promise<void> => {
    const data = await client.hget(`${queueKey}:${id}`, "data");
    if (data) await add(data);
    await client.del(`${queueKey}:${id}`);
    await unlist();
  };
  const delayed = `${queueKey}:delayed`;
  for (const id of await client.zrange(delayed, "0", "-1")) await adopt(id, () => client.zrem(delayed, id));
  for (const list of [`${queueKey}:active`, `${queueKey}:wait`]) {
    const oldestFirst = (await client.lrange(list, 0, -1)).reverse();
    for (const id of oldestFirst) await adopt(id, () => client.lrem(list, -1, id));
  }
}
