// `npm run mutate`: changes the code that carries the guarantee and the privacy rules, and lists what no test notices.
const GUARANTEE = [
  'lib/stores/{change-log,history,timeline,local-partition}.ts',
  'lib/cache/{load,write}.ts',
  'lib/cache/writes/{change-set,held-writes,transaction}.ts',
  'lib/http/write/route-write.ts',
  'lib/tracking/{checker,markers,name-set}.ts',
  'lib/tracking/rows/{read-rules,write-rules}.ts',
];
const PRIVACY = ['lib/http/request/{clients,credentials,scope,target}.ts', 'lib/http/response/sharing.ts'];

/** Those that are most likely to fail come first, since a run ends at its first failure. */
const SPECS = {
  stores: ['contract', 'history', 'local'],
  routes: [
    'sharing',
    'write-outcomes',
    'clients',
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
  tracking: ['markers', 'core', 'routes', 'rows/rows', 'rows/random'],
};

export default {
  mutate: [...GUARANTEE, ...PRIVACY],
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
