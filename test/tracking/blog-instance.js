import { testApp } from '../support/apps.js';
import { FRAMEWORKS } from '../support/frameworks.js';
import { closeAfterTest } from './databases.js';

/**
 * Serves an adapter's queries, with tracking and without any key or eviction. A read is `[query, argument]`, and a write
 * is `[query, ...arguments]`. Several writes are one transaction.
 */
export async function startInstance(db, options, framework = 'Express 5') {
  const t = testApp({ framework: FRAMEWORKS[framework] }, { track: true, ...options });
  closeAfterTest(db.watch(t.manager));
  t.get('/:query/:argument', t.cacheable(), async ({ params }) => ({
    result: await db[params.query](Number(params.argument)),
  }));
  const write = async ({ body: { writes, rollsBack } }) => {
    const runOn = async (queries) => {
      for (const [query, ...args] of writes) await queries[query](...args);
      if (rollsBack) throw new Error('rolled back');
    };
    const outcome = writes.length > 1 || rollsBack ? db.transaction(runOn) : runOn(db);
    return outcome.then(
      () => ({ hasFailed: false }),
      () => ({ hasFailed: true }),
    );
  };
  t.router.post('/', t.handler(write));
  const api = await t.start();
  return {
    async read([query, argument]) {
      const { body, headers } = await api.get(`/${query}/${argument}`).expect(200);
      return { result: body.result, isHit: /; hit/.test(headers['cache-status']) };
    },
    write: async (writes, rollsBack = false) => (await api.post('/').send({ writes, rollsBack }).expect(200)).body,
  };
}
