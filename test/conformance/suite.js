import { once } from 'node:events';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { getResults, runTests } from 'http-cache-tests/client/runner.mjs';
import { determineTestResult } from 'http-cache-tests/lib/display.mjs';
import handleConfig from 'http-cache-tests/server/handle-config.mjs';
import handleState from 'http-cache-tests/server/handle-state.mjs';
import handleTest from 'http-cache-tests/server/handle-test.mjs';
import suites from 'http-cache-tests/tests/index.mjs';
import { FRAMEWORKS } from '../support/frameworks.js';

const fetch = createRequire(import.meta.resolve('http-cache-tests/cli.mjs'))('node-fetch');
const framework = FRAMEWORKS[process.argv[2]];
const routes = framework.routeCache();
routes.cache.manager.on('error', ({ code, message }) => code === 'KEEPFRESH_REFRESH_FAILED' || console.error(message));

const segmentsOf = ({ url }) => new URL(url, 'http://127.0.0.1').pathname.split('/').slice(1);
const app = framework.bare();
app.use(routes.cacheable({ ttl: 'headers' }));
app.use(framework.raw((res, req) => handleTest(segmentsOf(req).slice(1), req, res)));
const cached = app.callback?.() ?? app;

// The suite's own set-up and bookkeeping go around the cache.
const server = createServer((req, res) => {
  const [first, ...rest] = segmentsOf(req);
  if (first === 'test') cached(req, res);
  else (first === 'config' ? handleConfig : handleState)(rest, req, res);
}).listen(0, '127.0.0.1');
await once(server, 'listening');

await runTests(suites, fetch, false, `http://127.0.0.1:${server.address().port}`);
const results = getResults();
// The suite's own verdict, which also fails a test if one that it depends on has failed.
const verdict = (id, given = results, dependencies = true) => determineTestResult(suites, id, given, dependencies);
const outcomes = suites
  .flatMap(({ tests }) => tests)
  .filter((test) => !test.browser_only)
  .map(({ id, kind = 'required', depends_on: needs }) => ({
    id,
    kind,
    passed: verdict(id) === verdict(id, { [id]: true }, false),
    problem: results[id] === true ? `depends on ${needs}` : results[id]?.[1],
  }));
process.send(outcomes, () => process.exit());
