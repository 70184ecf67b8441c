import type { PartKind } from '../cache/monitoring/variant-stats.js';
import type { Reason } from '../support/result.js';

/**
 * The cause and the fix for each reason, with code between backticks. `npm run docs` makes the table in
 * docs/troubleshooting.md from it, in this order.
 */
export const ADVICE: Readonly<Record<Reason, string>> = {
  credentials:
    "The request had a credential header, a cookie or a user. To cache one copy per user, run auth before the cache and set `scope: '{user.id}'`. Set `scope: 'public'` only if the response is the same for everyone, signed in or not.",
  scope:
    "The scope had no value, or the handler changed it. Guests have no value: to cache one copy for them, give the scope a default, as in `'{user.id=guest}'`. If signed-in users bypass, run auth before the cache, and check that the scope names the property that it sets.",
  status:
    'The route does not store responses with this status. To cache one that is the same for everyone who shares the entry, such as a 404, add it to `statuses`.',
  'set-cookie':
    'The handler or outer middleware set a new cookie. If the response does not depend on that cookie, set it before the cache, and list the cookies that do matter in `credentialCookies`.',
  'reads-all-headers':
    'Something after the cache listed, copied or logged all request headers, so the response may depend on any of them. Move loggers before the cache, or set `autoVary: false` and list the headers that matter in `vary`.',
  'no-dependencies':
    'Tracking saw no query from the handler, so no write could invalidate the response. That is expected for health checks and static files. Otherwise watch its database, or give the route its own `cacheable()` with `dependsOn` or `tags`.',
  'side-effect':
    'The handler wrote to a table, locked rows, or called a function such as `nextval()` or `random()`. A hit would skip that. Move a write to middleware before the cache. If the response needs the lock or a new value each time, leave the route uncached.',
  'query-failed':
    'A query or a connection attempt failed during the load, or was still running when the handler responded. The next load that succeeds is stored.',
  overtaken:
    'A write or a forced refresh happened during the load, or a MongoDB query may have read a secondary, so the result may be outdated. If this is frequent, evict by narrower tags.',
  disabled: 'The cache has `enabled: false`, or `KEEPFRESH_DISABLED` is set.',
  condition: 'Your `condition` function returned false.',
  unless: 'Your `unless` function returned true.',
  key: 'A placeholder in a key or tag had no usable value. Check its spelling. Give an optional query parameter the same default as the handler does, as in `{query.page=1}`.',
  url: 'The request target is not a plain path, or has 1,000 or more query parameters.',
  precondition: 'The request had `If-Match` or `If-Unmodified-Since`, which only the handler can evaluate.',
  range: 'The request had a `Range` that only the handler can serve. The cache serves single, satisfiable byte ranges.',
  body: 'The request had a body that the key does not include. Parse the body before the cache, and put what the response depends on in `key`, as in `{body.text}`.',
  upgrade: 'The request asked to switch protocols, as a WebSocket does. There is nothing to fix.',
  head: 'A response to HEAD has no body to store. The first GET fills the entry for both methods.',
  transaction:
    'The load ran inside `manager.transaction()`, or in a watched transaction that had written, so its data may be rolled back. The same goes for a snapshot or cursor that was opened before the load. Read before or after the transaction.',
  session:
    'The handler changed the session, or the response has a flash message or the session id. Leave such pages uncached.',
  csrf: 'The response contains a CSRF token. Let the page fetch its token from a route that is not cached.',
  nonce:
    'The body contains the CSP nonce of this response. Allow its scripts by hash or by origin, or leave the page uncached.',
  unconfirmed:
    'keepfresh learned something new about outer middleware during this load, such as a `Vary` header that it adds late. The next load is stored.',
  edited:
    'Outer middleware changed the response in a way that a hit could not repeat. Send plain data from the handler, and let the middleware use only the body.',
  private:
    "The handler sent `Cache-Control: private`. To cache one copy per user, run auth before the cache and set `scope: '{user.id}'`.",
  'no-store':
    '`Cache-Control` had `no-store`. If that is meant only for browsers and the response may be shared, set the header before the cache.',
  vary: 'The response has `Vary: *`, or a function in `vary` failed. List the headers by name. A `put` stores no response that has a `Vary` header; the next GET fills the entry.',
  lifetime:
    'The headers or the `ttl` function gave no lifetime. Send `max-age`, or return a duration above zero. With tracking, it also means that the handler read a stale cached value; a load after that value is refreshed is stored.',
  stream: 'Event streams and responses with trailers are never stored. Remove `cacheable` from this route.',
  incomplete:
    'The client disconnected, the stream failed, or `Content-Length` was wrong. If this is frequent, check the handler.',
  error: 'The handler or loader threw, or keepfresh itself failed. A thrown 404 is stored if `statuses` includes it.',
  empty: 'There was no body, or the value was `undefined`, or it was `null` with `cacheNull: false`.',
  uncopyable: 'The value contains a class instance or a function. List the class in `classes`, or return plain data.',
  'key-too-long': 'The URL, key, tag or variant is too long. Shorten it, or hash it in a key function.',
  'too-many-tags': 'The entry has more than 10,000 tags. Use one tag for the whole group.',
  'too-many-dependencies':
    'The load read 10,000 different statements, cached values or other dependencies, or 8 MB of SQL. Use parameters in its SQL, or split it.',
  'too-many-variants':
    'The key has 100,000 variants, or one URL has 1,000 because of what its handler reads. The inspector shows what the route varies by.',
  'too-large': 'The body is larger than `maxBodySize` or the store. Raise that limit, or paginate the response.',
  'recording-limit':
    'Unfinished responses already took 128 MB of memory. Lower `maxBodySize` on routes with large downloads.',
  'store-full': "The store refused the entry. Raise node-cache's `maxKeys` or Redis's `maxmemory`.",
  'store-error': "The store failed or did not reply in time. The manager's `error` event has the cause.",
};

/** For requests that have no user and no credential header, and bypass the cache only because of their cookies. */
export const COOKIE_ADVICE =
  'Any unknown cookie counts as a credential. List the cookies that sign users in, such as ' +
  "`credentialCookies: ['connect.sid']`, and requests with only other cookies are cached. For those that do sign users in, " +
  'run auth before the cache and set a `scope`.';

/** For a part of the request that splits a route into many variants. */
export const VARIANT_ADVICE: Readonly<Record<PartKind, string>> = {
  query: "Each value is cached separately. If the response does not depend on it, set `query: { except: ['NAME'] }`.",
  'query-names':
    "The names of the query parameters keep changing, as with a cache buster. List those that the response depends on, as in `query: ['page']`.",
  header:
    'Each value is cached separately. Read the header before the cache, and give `vary` a function that returns only what the response depends on, such as a device class.',
  'client-header':
    'Its name suggests a user or a tenant, so each value is cached separately even if the handler does not read it. If it identifies neither, delete it from the request before the cache.',
  cookies:
    'Something after the cache reads the cookies, so each set of cookies is cached separately. Read them before the cache, and give `vary` a function that returns the one that matters.',
  address:
    "Something after the cache reads the client's IP address, so each address is cached separately. Move rate limiters and loggers before the cache.",
  session:
    "The handler reads the session, so each guest's session is cached separately. Keep per-visitor values out of cached pages.",
};

/** None of these may suggest `ignore`: a table that is listed here was read, so ignoring it gives outdated responses. */
/** For a route that stores its responses and still misses, where no part of the request is to blame. */
export const UNUSED_ADVICE =
  'If the same user repeats a URL and still misses, its entry is gone by then. Check the `ttl`, where a number means ' +
  'milliseconds, and look under recent evictions for a frequent write.';
export const TRACKING_ADVICE: Readonly<Record<'none' | 'table' | 'all', string>> = {
  none: 'No write invalidates these entries, so they last until their TTL ends. If the route reads data, watch that database or set `dependsOn`.',
  table:
    'A route that reads this table has statements that are tracked by whole tables. Simpler statements may keep more entries.',
  all: 'These loads use a function or cursor whose tables are unknown, so a write to any table invalidates them.',
};
