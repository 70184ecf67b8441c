// Which tests a run has. `npm test` has those that need only the root package; `npm run test:all` has every one.

export const runsAll = process.env.KEEPFRESH_TESTS === 'all';

/**
 * A `describe` and an `it` for tests that are slow, or need a server, a browser, an integration package or git history.
 * `npm test` does not declare them. `npm run test:all` runs them, or lists them as skipped unless `isAvailable`.
 */
export function onlyInAll(isAvailable = true) {
  const declare = (name) => (title, body) => {
    if (runsAll) (isAvailable ? globalThis[name] : globalThis[name].skip)(title, body);
  };
  return { describe: declare('describe'), it: declare('it') };
}

export const { describe: describeInAll, it: itInAll } = onlyInAll();
