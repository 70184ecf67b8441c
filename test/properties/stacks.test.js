// Random stacks of real middleware on either side of the cache, with several users, beside a twin without the cache.
import { expect } from 'chai';
import fc from 'fast-check';
import helmet from 'helmet';
import { expectHit } from 'keepfresh/testing';
import { forEachSetUp } from '../support/apps.js';
import { runCleanUps } from '../support/clean-up.js';
import {
  browser,
  compressionOf,
  connect,
  corsOf,
  i18nOf,
  jwtOf,
  onValue,
  sessionOf,
  tokenFor,
} from '../support/middleware.js';

const filter = (t) =>
  onValue(
    t,
    (value) => (delete (value.data ?? value).pay, value),
    (req) => !req.headers['x-staff'],
  );

const MIDDLEWARE = {
  session: (t) => sessionOf(t, false),
  'eager session': (t) => sessionOf(t, true),
  jwt: (t) => jwtOf(t),
  cors: corsOf,
  helmet: (t) => connect(t, helmet()),
  i18n: i18nOf,
  compression: compressionOf,
  envelope: (t) => onValue(t, (data) => ({ data })),
  filter,
};
/** Early hits skip outer middleware, so their route names the headers that it reads, as the manual asks. */
const OUTER_VARY = { i18n: 'accept-language', filter: 'x-staff' };

const USERS = [
  {},
  { cookie: '_ga=1', 'accept-language': 'fr', origin: 'https://a.test' },
  { 'accept-encoding': 'gzip', 'x-staff': '1', origin: 'https://b.test' },
  { authorization: `Bearer ${tokenFor('A')}`, 'accept-encoding': 'br' },
  { authorization: `Bearer ${tokenFor('B')}`, 'accept-language': 'fr', 'x-staff': '1' },
  { 'x-tenant-id': 'north' },
];

/** What a handler can branch on, and the values that clients send for it. `request` is Express's `req` or Koa's `ctx`. */
const PARTS = {
  shape: { header: 'x-shape', values: ['flat', ''], read: (request) => request.headers['x-shape'] },
  agent: { header: 'user-agent', values: ['phone', 'desktop'], read: (request) => request.get('User-Agent') },
  type: { header: 'accept', values: ['text/html', 'text/csv'], read: (request) => request.accepts('csv') },
  consent: {
    header: 'cookie',
    values: ['CookieConsent=yes', 'CookieConsent=no'],
    read: (request) => request.get('Cookie')?.includes('=yes'),
  },
  address: { header: 'x-forwarded-for', values: ['10.0.0.1', '10.0.0.2'], read: (request) => request.ip.endsWith('2') },
};

const parts = fc.constantFrom(...Object.keys(PARTS));
/** A handler reads a part, perhaps after an await, and goes on by its value. `null` responds. */
const branches = (depth) =>
  depth === 0
    ? fc.constant(null)
    : fc.option(fc.record({ part: parts, awaits: fc.boolean(), yes: branches(depth - 1), no: branches(depth - 1) }));
const partValues = fc.record(
  Object.fromEntries(Object.values(PARTS).map(({ header, values }) => [header, fc.constantFrom(...values)])),
  { requiredKeys: [], noNullPrototype: true },
);

/** The parts that the handler has read, with their values. */
async function follow(branch, request) {
  if (!branch) return {};
  if (branch.awaits) await new Promise(setImmediate);
  const value = PARTS[branch.part].read(request) ?? null;
  return { [branch.part]: value, ...(await follow(value ? branch.yes : branch.no, request)) };
}

const setUps = fc.record({
  names: fc
    .shuffledSubarray(Object.keys(MIDDLEWARE), { minLength: 3 })
    .filter((names) => !(names.includes('session') && names.includes('eager session'))),
  outer: fc.nat(9),
  scoped: fc.boolean(),
  handler: branches(3),
});
const scripts = fc.array(
  fc.tuple(
    fc.nat(USERS.length - 1),
    fc.constantFrom(
      'GET /small',
      'GET /small',
      'GET /large',
      'GET /large',
      'GET /in',
      'PUT /small',
      'GET /branch',
      'GET /branch',
      'GET /branch',
    ),
    partValues,
  ),
  { minLength: 15, maxLength: 25 },
);

/** Without the differences that docs/http.md lists, and with the names of cookies in place of their random values. */
function comparable({ status, text, headers }) {
  const listed = [
    'age',
    'date',
    'cache-status',
    'etag',
    'content-encoding',
    'content-length',
    'transfer-encoding',
    'connection',
  ];
  const { vary = '', 'set-cookie': cookies = [], 'cache-control': control, ...rest } = headers;
  for (const name of listed) delete rest[name];
  const varies = vary.split(/, ?/).filter((name) => name && name !== 'Accept-Encoding');
  return {
    status,
    text,
    ...rest,
    varies: varies.sort(),
    cookies: cookies.map((line) => line.split('=')[0]),
    control: control?.replace('private', '') || undefined,
  };
}

forEachSetUp('real stacks with and without the cache', (makeApp, { early, family }) => {
  /** docs/http.md lists this difference. */
  const editsCodedBody = ({ names, outer }) =>
    family === 'koa' &&
    names.indexOf('compression') >= outer &&
    names.slice(0, outer).some((name) => /filter|envelope/.test(name));

  async function application({ names, outer, scoped, handler }, cached) {
    const t = makeApp();
    t.trustProxy();
    const inner = names.slice(outer);
    const subject = t.pick({ express: '{auth.sub=guest}', koa: '{user.sub=guest}' });
    const vary = early ? names.slice(0, outer).flatMap((name) => OUTER_VARY[name] ?? []) : [];
    const isScoped = scoped && !inner.includes('jwt') && !names.some((name) => name.includes('session'));
    const stack = names.map((name) => MIDDLEWARE[name](t));
    if (cached)
      stack.splice(
        outer,
        0,
        t.evict({ all: true }),
        t.cacheable({ vary, ...(isScoped && names.includes('jwt') && { scope: subject }) }),
      );
    for (const middleware of stack) t.app.use(middleware);

    let version = 0;
    const page =
      (size) =>
      ({ req, user, session }) => ({
        version,
        who: (req.auth ?? user)?.sub ?? session?.name,
        tenant: req.headers['x-tenant-id'],
        language: req.language,
        pay: 1,
        text: 'é'.repeat(size),
      });
    let signedIn = 0;
    t.get('/small', page(1));
    t.get('/large', page(2000));
    t.get('/in', ({ session }) => ({ name: session && (session.name = `user ${++signedIn}`) }));
    t.router.get(
      '/branch',
      t.pick({
        express: async (req, res) => res.json({ version, read: await follow(handler, req) }),
        koa: async (ctx) => (ctx.body = { version, read: await follow(handler, ctx) }),
      }),
    );
    t.router.put(
      '/small',
      t.handler(() => ({ version: ++version })),
    );
    await t.start();
    return { t, users: USERS.map((headers) => browser(t, headers)) };
  }

  it('say the same to each user', async () => {
    let hits = 0;
    const compare = async (setUp, script) => {
      const apps = [await application(setUp, false), await application(setUp, true)];
      for (const [user, request, values] of [
        ...script,
        ...script.filter(([, line]) => /small|large|branch/.test(line)),
      ]) {
        const [method, path] = request.split(' ');
        const headers = path === '/branch' ? values : {};
        const [plain, cached] = await Promise.all(apps.map(({ users }) => users[user](path, { method, headers })));
        expect(comparable(cached), `${request} by user ${user}`).to.deep.equal(comparable(plain));
      }
      hits += (await apps[1].t.cache.stats()).hits;
      await runCleanUps();
    };
    await fc.assert(
      fc.asyncProperty(
        setUps.filter((setUp) => !editsCodedBody(setUp)),
        scripts,
        compare,
      ),
      {
        seed: 4,
        numRuns: Number(process.env.RUNS ?? 15),
        endOnFailure: true,
      },
    );
    expect(hits).to.be.above(15);
  }).timeout(120_000);

  it('hit for requests that differ only in what nobody read', async () => {
    const readingNoParts = fc.shuffledSubarray(['cors', 'helmet', 'compression']);
    const compare = async (names, outer, handler, pairs) => {
      const { t } = await application({ names, outer, handler }, true);
      for (const [first, other] of pairs) {
        const { text } = await t.exchange('/branch', { headers: first });
        const read = Object.keys(JSON.parse(text).read).map((part) => PARTS[part].header);
        const headers = Object.fromEntries([
          ...Object.entries(first).filter(([name]) => read.includes(name)),
          ...Object.entries(other).filter(([name]) => !read.includes(name)),
        ]);
        const second = await t.exchange('/branch', { headers });
        expectHit(second);
        expect(second.text).to.equal(text);
      }
      await runCleanUps();
    };
    const pairs = fc.array(fc.tuple(partValues, partValues), { minLength: 5, maxLength: 10 });
    await fc.assert(fc.asyncProperty(readingNoParts, fc.nat(3), branches(3), pairs, compare), {
      seed: 4,
      numRuns: Number(process.env.RUNS ?? 15),
      endOnFailure: true,
    });
  }).timeout(120_000);
});
