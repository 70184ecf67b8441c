import { expectFresh } from './expect-fresh.js';
import { resetCaches } from './reset.js';

type Done = (error?: unknown) => void;
type TestFunction = (this: unknown, done?: Done) => unknown;

interface MochaContext {
  readonly currentTest?: { fn?: TestFunction };
}

/**
 * Mocha's root hooks: `mocha --require keepfresh/testing` resets the caches before each test, and fails the test in
 * which `verify` has found a wrong entry.
 */
export const mochaHooks: { beforeEach(): Promise<void> } = {
  beforeEach(this: unknown) {
    const test = (this as MochaContext | undefined)?.currentTest;
    // The check joins the test itself, since a failure in a hook would end the whole run.
    if (test?.fn) test.fn = thenExpectFresh(test.fn);
    return resetCaches();
  },
};

function thenExpectFresh(test: TestFunction): TestFunction {
  if (test.length === 0) {
    return async function () {
      try {
        await test.call(this);
      } catch (error) {
        throw await withFindings(error);
      }
      await expectFresh();
    };
  }
  return function (done) {
    return test.call(
      this,
      (error) => void (error ? withFindings(error).then(done) : expectFresh().then(() => done!(), done)),
    );
  };
}

/** A test that has failed keeps its error. Its findings are likely to explain that, and are not the next test's. */
function withFindings(failure: unknown): Promise<unknown> {
  return expectFresh().then(
    () => failure,
    ({ message }: Error) => {
      if (failure instanceof Error) Reflect.set(failure, 'message', `${failure.message}\n${message}`);
      return failure;
    },
  );
}
