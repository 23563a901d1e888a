export function median(values) {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];
}

/** The ratio of two such means is the mean of the rounds' own ratios, so a drift that both share cancels out. */
export function geometricMean(values) {
  return Math.exp(values.reduce((sum, value) => sum + Math.log(value), 0) / values.length);
}

/** Runs each contender once a round, in turn, and sums up each one's results. */
export async function interleaved(rounds, contenders, summary = median) {
  const entries = Object.entries(contenders).map(([name, measure]) => ({ name, measure, values: [] }));
  for (let round = 0; round < rounds; round++) {
    for (const { measure, values } of round % 2 ? entries.toReversed() : entries) values.push(await measure(round));
  }
  return Object.fromEntries(entries.map(({ name, values }) => [name, summary(values)]));
}

export async function timed(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

export function figure(value) {
  return value.toLocaleString("en", { maximumSignificantDigits: 3 });
}

export function row(label, values, unit) {
  console.log(
    `  ${label}: ${Object.entries(values)
      .map(([name, value]) => `${name} ${figure(value)}`)
      .join(", ")} ${unit}`,
  );
}

/** Prints a result beside its target. A missed target is marked, and does not stop the run. */
export function target(label, value, { least = -Infinity, most = Infinity, unit = "×" }) {
  const goal = Number.isFinite(least) ? `at least ${least}` : `at most ${most}`;
  console.log(
    `    ${label}: ${figure(value)}${unit} (${goal}${unit})${value >= least && value <= most ? "" : "  MISSED"}`,
  );
}

/** Two copies of the same code show how far a run's figures can be trusted. */
export function targetOfCopies(one, other) {
  target("the faster copy, of the slower", Math.max(one, other) / Math.min(one, other), { most: 1.1 });
}
