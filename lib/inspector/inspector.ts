import type { IncomingMessage } from 'node:http';
import { coreOf } from '../cache/core/core.js';
import type { CacheManager } from '../cache/options/types.js';
import type { Exchange } from '../http/exchange.js';
import type { Handler } from '../http/rules.js';
import { causedBy } from '../support/errors.js';
import { badOption, checkNames } from '../support/options.js';
import { CONTENT_SECURITY_POLICY, PAGE } from './page.js';
import { Report } from './report.js';

export interface InspectorOptions<Request = unknown> {
  /** Gets Express's `req` or Koa's `ctx`. The inspector responds with 403 unless this returns `true`. */
  authorize: (request: Request) => boolean | PromiseLike<boolean>;
}

type CapturedResponse = readonly [status: number, body: object | string];

const HEADERS = {
  'Cache-Control': 'no-store',
  'Content-Security-Policy': CONTENT_SECURITY_POLICY,
  'Cross-Origin-Resource-Policy': 'same-origin',
  'Referrer-Policy': 'same-origin',
  'X-Content-Type-Options': 'nosniff',
};

const refusal = (status: number, error: string): CapturedResponse => [status, { error }];

/** The page and its JSON share one path and differ by query, so that it works wherever it is mounted. */
export function inspector(manager: CacheManager, options: InspectorOptions | undefined): Handler {
  checkNames(options ?? {}, ['authorize'], 'inspector()');
  const authorize = options?.authorize;
  if (typeof authorize !== 'function') {
    throw badOption(
      'authorize of inspector()',
      authorize,
      'a function that says whether a request may see and evict keys',
    );
  }
  const report = new Report(manager);

  async function response({ req, url, request, hostname }: Exchange): Promise<CapturedResponse> {
    if ((await authorize!(request)) !== true) return refusal(403, 'This request may not use the inspector.');
    const query = new URLSearchParams(url.includes('?') ? url.slice(url.indexOf('?')) : '');
    const isChange = req.method === 'POST';
    if (!isChange && req.method !== 'GET' && req.method !== 'HEAD') return refusal(405, 'Use GET or POST.');
    if (!isChange && !query.has('view')) return [200, PAGE];
    if (isCrossSite(req, hostname)) return refusal(403, 'Another site may not use the inspector.');
    // A form cannot send this header, and a script from another origin only after a preflight.
    if (isChange && !req.headers['x-keepfresh-inspector'])
      return refusal(403, 'A change needs the header X-Keepfresh-Inspector.');
    if (!isChange && query.get('view') === 'summary') return [200, await report.summary()];

    const name = query.get('cache') ?? '';
    if (!manager.cacheNames().includes(name)) return refusal(404, 'The parameter "cache" names no cache.');
    const core = coreOf(manager.cache(name), 'inspector()');
    if (isChange) {
      const outcome = await report.evict(core, query);
      if (outcome === 'unnamed') return refusal(400, 'Give one of the parameters "key", "tag", "text" or "all".');
      return outcome === 'done' ? [200, {}] : refusal(503, 'The store did not reply. The eviction will be replayed.');
    }
    if (query.get('view') !== 'keys') return refusal(400, 'The parameter "view" must be "summary" or "keys".');
    try {
      return [200, await report.keys(core, query.get('cursor') ?? '', query.get('search') ?? '')];
    } catch (error) {
      core.report(causedBy('KEEPFRESH_STORE_FAILED', `the keys of cache "${name}" could not be listed`, error));
      return refusal(503, 'The store did not reply.');
    }
  }

  return async (exchange) => {
    const [status, body] = await response(exchange);
    const { res } = exchange;
    for (const [name, value] of Object.entries(HEADERS)) res.setHeader(name, value);
    if (status === 405) res.setHeader('Allow', 'GET, HEAD, POST');
    res.setHeader('Content-Type', `${typeof body === 'string' ? 'text/html' : 'application/json'}; charset=utf-8`);
    exchange.send({ status, body: typeof body === 'string' ? body : JSON.stringify(body) });
  };
}

/** Checked here too, since the application's CORS middleware may grant any preflight. */
function isCrossSite({ headers }: IncomingMessage, hostname: string): boolean {
  const site = headers['sec-fetch-site'];
  if (site !== undefined) return site !== 'same-origin' && site !== 'none';
  if (headers.origin === undefined) return false;
  const origin = URL.canParse(headers.origin) ? new URL(headers.origin) : undefined;
  return headers['x-forwarded-host'] === undefined ? origin?.host !== headers.host : origin?.hostname !== hostname;
}
