/** Standard deviations that hold 95% of a normal distribution between them. */
const DEVIATIONS = 1.96;

export const CONFIDENCE = 0.95;

export interface Share {
  ratio: number;
  low: number;
  high: number;
  /** The longer way from the ratio to a bound. */
  margin: number;
}

/** Wilson's interval, which is right for none out of few too. */
export function shareBounds(some: number, all: number): Share {
  const [ratio, z] = [some / all, DEVIATIONS];
  const middle = ratio + z ** 2 / (2 * all);
  const half = z * Math.sqrt((ratio * (1 - ratio)) / all + (z / (2 * all)) ** 2);
  const scale = 1 + z ** 2 / all;
  const [low, high] = [Math.max(0, (middle - half) / scale), Math.min(1, (middle + half) / scale)];
  return { ratio, low, high, margin: Math.max(high - ratio, ratio - low) };
}

/**
 * The upper end of the 95% interval for a sum of rare events of different sizes. It allows for one more event than was
 * seen, of size `next`. This is the gamma interval for weighted Poisson counts, with the cube-root approximation of the
 * gamma quantile.
 */
export function upperSum(sum: number, variance: number, next: number): number {
  const mean = sum + next;
  // The approximation fails for a flatter shape, whose quantile is no higher.
  const shape = Math.max(0.12, mean ** 2 / (variance + next ** 2));
  return mean * (1 - 1 / (9 * shape) + DEVIATIONS / (3 * Math.sqrt(shape))) ** 3;
}
