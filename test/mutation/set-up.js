// Not by --import: a worker moves into the sandbox after it starts, and "keepfresh" must lead to the source there.
import { register } from 'tsx/esm/api';

register({ tsconfig: 'tsconfig.json' });

// Early hits need the whole matrix. The `grep` of stryker.config.js narrows it again.
process.env.KEEPFRESH_TESTS = 'all';

// Many mutants make a test hang, which Stryker would notice only after the time of the whole run.
process.env.UNTIL_MS = '800';

export const mochaHooks = {
  beforeEach() {
    this.currentTest.timeout(1000);
  },
};
