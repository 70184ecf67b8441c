import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { expect } from 'chai';
import { memoryStore } from 'keepfresh';
import { registerMetrics } from 'keepfresh/prometheus';
import { Registry } from 'prom-client';
import { instrumentCaches } from '../../examples/open-telemetry.js';
import { forEachFramework } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { runScript } from '../support/script.js';
import { testCache } from '../support/stores.js';

forEachFramework('statistics', (makeApp) => {
  async function withTraffic(prepare = () => undefined, global = false) {
    const t = makeApp();
    prepare(t);
    if (global) t.app.use(t.cacheable());
    t.router.get(
      '/p/:id',
      ...(global ? [] : [t.cacheable({ key: '{params.id}' })]),
      t.handler((io) => (io.params.id === '0' ? io.status(404) : [])),
    );
    t.router.delete(
      '/p/:id',
      t.evict({ key: '{params.id}', tags: ['list'], path: '/p' }),
      t.handler(() => []),
    );
    const api = await t.start();
    for (const id of [1, 1, 2, 2, 2, 0]) await api.get(`/p/${id}`);
    await api.get('/p/1').set('Cookie', 'a=1');
    await api.delete('/p/1');
    await t.closed(8);
    await t.cache.getOrLoad('value', () => 1);
    return t;
  }

  for (const global of [false, true]) {
    it(`counts by cache and by route pattern, ${global ? 'under app.use' : 'on a route'}`, async () => {
      const stats = await (await withTraffic(undefined, global)).cache.stats();
      const route = {
        hits: 3,
        misses: 3,
        staleHits: 0,
        collapsed: 0,
        bypasses: { credentials: 1 },
        notStored: { status: 1 },
      };
      expect(Object.keys(stats.routes)).to.deep.equal(['GET /p/:id']);
      expect(stats.routes['GET /p/:id']).to.deep.include(route);
      expect(stats).to.deep.include({ ...route, misses: 4, entries: 2 });
      expect(stats.evictions).to.include({ key: 1, tag: 1, path: global ? 2 : 1, clear: 0 });
      expect(stats.loads.count).to.equal(4);
      expect(stats.loads.totalMs).to.be.at.least(stats.loads.maxMs).and.above(0);
      expect(stats.bytes).to.be.above(0);
    });
  }

  it('tells listeners and the diagnostics channel the same', async () => {
    const [heard, published] = [[], []];
    const record = (message) => published.push(message);
    subscribe('keepfresh', record);
    afterTest(() => unsubscribe('keepfresh', record));
    await withTraffic(({ manager }) =>
      ['hit', 'miss', 'bypass', 'load', 'evict'].forEach((type) =>
        manager.on(type, (event) => heard.push({ type, event })),
      ),
    );
    expect(published).to.deep.equal(heard);
    expect(heard).to.deep.include.members([
      { type: 'hit', event: { cache: 'test', key: '1', route: 'GET /p/:id', stale: false } },
      {
        type: 'evict',
        event: {
          cache: 'test',
          source: 'DELETE /p/:id',
          keys: ['1'],
          tags: ['list'],
          paths: ['/p'],
          puts: [],
          all: false,
        },
      },
    ]);
  });

  it('exports to Prometheus, the same at each scrape', async () => {
    const registry = new Registry();
    await withTraffic(({ manager }) => registerMetrics(manager, { registry }));
    const text = await registry.metrics();
    expect(text.split('\n')).to.include.members([
      'keepfresh_hits_total{cache="test",route="GET /p/:id"} 3',
      'keepfresh_misses_total{cache="test",route=""} 1',
      'keepfresh_bypasses_total{cache="test",reason="credentials",route="GET /p/:id"} 1',
      'keepfresh_evictions_total{cache="test",cause="tag"} 1',
      'keepfresh_entries{cache="test"} 2',
    ]);
    expect(await registry.metrics())
      .to.equal(text)
      .and.not.include('/p/1');
  });

  it('feeds OpenTelemetry as in the example', async () => {
    const reader = new (class extends MetricReader {})();
    afterTest(instrumentCaches(new MeterProvider({ readers: [reader] }).getMeter('test')));
    await withTraffic();
    const [reads, loads] = (await reader.collect()).resourceMetrics.scopeMetrics[0].metrics;
    expect(reads.dataPoints.find(({ attributes }) => attributes.outcome === 'hit').value).to.equal(3);
    expect(loads.dataPoints.map(({ value }) => value.count)).to.deep.equal([3, 1]);
  });
});

describe('statistics of values', () => {
  it('counts what the store drops, by cause', async () => {
    const { cache, clock } = testCache({ store: memoryStore({ maxEntries: 2 }) });
    for (const key of 'abc') await cache.put(key, 1);
    clock.advance('5m');
    await cache.get('c');
    expect((await cache.stats()).evictions).to.include({ put: 3, size: 1, expired: 1 });
  });

  it('logs with DEBUG=keepfresh, and only then', async () => {
    const script = "import { createCache } from 'keepfresh'; await createCache().get('k');";
    expect((await runScript(script, { env: { DEBUG: 'other,keepfresh' } })).stderr).to.equal(
      'keepfresh miss {"cache":"default","key":"k"}\n',
    );
    expect((await runScript(script, { env: { DEBUG: 'other' } })).stderr).to.equal('');
  });
});
