import { withEarlyHits } from 'keepfresh/express';
import supertest from 'supertest';
import { exchange, listen, open } from './client.js';
import { FRAMEWORKS } from './frameworks.js';
import { until } from './order.js';
import { runsAll } from './selection.js';
import { STORES, testCache } from './stores.js';

const LATEST = ['Express 5', 'Koa 3'];

/** Both majors of each framework on memory; the latest on every other store, and through early hits. */
const SET_UPS = [
  ...Object.keys(FRAMEWORKS).map((framework) => ({ framework, store: 'memory' })),
  ...LATEST.flatMap((framework) => [
    ...Object.keys(STORES)
      .slice(1)
      .map((store) => ({ framework, store })),
    ...Object.keys(STORES).map((store) => ({ framework, store, early: true })),
  ]),
];

/**
 * Declares the same tests for every set-up that `where` accepts. They get a function that makes an application, and
 * the set-up's facts. `npm test` takes only the first such set-up of Express and of Koa, if it is on memory.
 */
export function forEachSetUp(title, declare, where = () => true) {
  const families = new Set();
  for (const { framework, store, early = false } of SET_UPS) {
    const { family, major } = FRAMEWORKS[framework];
    const facts = { family, major, store, early, framework: FRAMEWORKS[framework], makeStore: STORES[store].make };
    if (!where(facts) || (!runsAll && families.has(family))) continue;
    families.add(family);
    STORES[store].describe(`${title} (${framework}, ${store}${early ? ', early hits' : ''})`, () => {
      declare((options) => testApp(facts, { store: facts.makeStore(), ...options }), facts);
    });
  }
}

/** For what does not depend on the store. */
export function forEachFramework(title, declare, where = () => true) {
  forEachSetUp(title, declare, (facts) => facts.store === 'memory' && !facts.early && where(facts));
}

/** Marks every route that can be early as early. */
function allEarly(routes) {
  const cacheable = (options) => {
    try {
      return routes.cacheable({ early: true, ...options });
    } catch (error) {
      if (!error.message.includes('cannot have early')) throw error;
      return routes.cacheable(options);
    }
  };
  return { ...routes, cacheable };
}

export function testApp({ framework, early }, options) {
  const test = testCache(options);
  const { app, router, listener, trustProxy } = framework.create();
  const routesOn = (...args) => (early ? allEarly(framework.routeCache(...args)) : framework.routeCache(...args));
  const counted = (wrap) => (fn) =>
    wrap((...args) => {
      test.runs++;
      return fn(...args);
    });
  const traffic = { arrived: 0, closed: 0 };

  return Object.assign(test, routesOn(test.cache), {
    app,
    router,
    routesOn,
    trustProxy,
    /** How often any handler has run. */
    runs: 0,
    /** How many requests have reached the framework. */
    entered: 0,
    handler: counted(framework.handler),
    raw: counted(framework.raw),
    before: framework.before,
    pick: (byFamily) => byFamily[framework.family],
    /** A GET route whose handler returns the body. */
    get: (path, ...stack) => router.get(path, ...stack.slice(0, -1), test.handler(stack.at(-1))),
    listener,
    /** Gives supertest on the running application. */
    async start(serverOptions) {
      const application = listener();
      const enter = (req, res) => {
        test.entered++;
        application(req, res);
      };
      const serve = early ? withEarlyHits(enter) : enter;
      test.server = await listen((req, res) => {
        traffic.arrived++;
        res.once('close', () => traffic.closed++);
        serve(req, res);
      }, serverOptions);
      return supertest(test.server);
    },
    open: (...args) => open(test.server, ...args),
    exchange: (...args) => exchange(test.server, ...args),
    arrived: (count) => until(() => traffic.arrived >= count),
    closed: (count) => until(() => traffic.closed >= count),
    /** Waits until `count` more requests wait for another's load: each sets a timer. */
    async waiting(count, send) {
      const before = test.clock.timers;
      const responses = Promise.all(Array.from({ length: count }, (_, index) => send(index)));
      await until(() => test.clock.timers >= before + count);
      return { responses };
    },
  });
}

export const detail = (reason) => ['Cache-Status', new RegExp(`; detail=${reason}$`)];
export const bypass = (reason) => ['Cache-Status', `keepfresh; fwd=bypass; detail=${reason}`];
