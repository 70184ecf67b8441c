// `npm run mutate`: changes the code that carries the promise and the privacy rules, and lists what no test notices.
const PROMISE = [
  'lib/stores/{change-log,history,timeline,local-partition}.ts',
  'lib/cache/core/pending-loads.ts',
  'lib/cache/writes/{commit-order,draft,held-writes,transaction}.ts',
  'lib/http/write/write.ts',
  'lib/tracking/{checker,witness}.ts',
];
const PRIVACY = ['lib/http/request/{audience,credentials,scope,target}.ts', 'lib/http/response/sharing.ts'];

/** Those that are most likely to fail come first, since a run ends at its first failure. */
const SPECS = {
  stores: ['contract', 'history', 'local'],
  routes: [
    'sharing',
    'write-outcomes',
    'askers',
    'privacy',
    'one-request',
    'arrival',
    'write-ends',
    'write-names',
    'writes',
    'keys',
    'posts',
  ],
  cache: ['held-writes', 'transactions', 'waiting', 'values'],
  tracking: ['witnesses', 'core', 'routes'],
};

export default {
  mutate: [...PROMISE, ...PRIVACY],
  mutator: { excludedMutations: ['StringLiteral'] },
  ignoreStatic: true,
  ignorePatterns: ['dist', 'bench', 'docs'],
  plugins: [import.meta.resolve('@stryker-mutator/mocha-runner')],
  testRunner: 'mocha',
  testRunnerNodeArgs: ['--no-experimental-require-module'],
  mochaOptions: {
    'no-config': true,
    ignore: [],
    spec: Object.entries(SPECS).flatMap(([folder, names]) => names.map((name) => `test/${folder}/${name}.test.js`)),
    require: ['test/mutation/set-up.js', 'test/support/hooks.js'],
    grep: '^(?!.*(Redis|node-cache|Express 4|Koa 2|100,000|bounds the variants|across instances))',
  },
  // Otherwise Stryker rewrites it with a TypeScript of its own.
  tsconfigFile: 'none',
  tempDirName: '.mutation/sandbox',
  incremental: true,
  incrementalFile: '.mutation/results.json',
  reporters: ['clear-text', 'progress-append-only'],
  clearTextReporter: { reportTests: false, logTests: false },
};
