/** A seeded generator (xorshift32). */
export function seeded(seed) {
  let state = (seed * 2654435761) % 2 ** 32 || 1;
  const random = () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
  const below = (limit) => Math.floor(random() * limit);
  return Object.assign(random, { below, pick: (items) => items[below(items.length)] });
}
