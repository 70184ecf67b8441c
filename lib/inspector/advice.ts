import type { PartKind } from '../cache/monitoring/variant-stats.js';
import type { Reason } from '../support/result.js';

/** What each reason means, and how to mend it. */
export const ADVICE: Readonly<Record<Reason, string>> = {
  disabled: 'The cache has enabled: false, or KEEPFRESH_DISABLED is set.',
  'reads-all-headers':
    'Something after the cache listed, copied or logged all request headers, so the response may depend on any of them. Move loggers before the cache. If it depends on none, set autoVary: false and name the others in vary.',
  credentials:
    "The request had credentials or a user. For one copy each, run auth before the cache and set scope: '{user.id}'. Set scope: 'public' only if the answer is the same for everyone, signed in or not.",
  condition: 'The condition option was false. Change it if these reads should be cached.',
  unless: 'The unless option was true. Change it if these answers should be stored.',
  key: "A key or tag had no usable value. Check its spelling. A query parameter that may be left out takes the handler's own default, as in {query.page=1}.",
  scope:
    'The scope had no value, or another after the handler. Run auth before the cache, and name the property that it sets, such as {user.sub} or {auth.sub}.',
  url: 'The target is not a plain path, or has 1,000 query parameters or more. Send a plain, shorter URL.',
  precondition: 'If-Match and If-Unmodified-Since are for the handler to judge. Leave them off plain reads.',
  range: "The answer is to the request's own Range. Only one satisfiable byte range is served from an entry.",
  body: 'The request had a body that its key does not show. Parse it before the cache, and name in key all that the answer depends on, as in {body.text}.',
  upgrade: 'The request asked to switch protocols, as for a WebSocket. There is nothing to mend.',
  csrf: 'The answer holds a CSRF token. Let the page fetch its token from a route that is not cached.',
  nonce:
    "The body holds this response's CSP nonce. Allow its scripts by hash or by origin, or leave the page uncached.",
  unconfirmed:
    'This load showed something new about outer middleware, such as a Vary that it adds late. The next load is stored.',
  edited:
    'Outer middleware changed the answer in a way that a hit could not repeat. Let the handler give plain data, and the middleware work on the body alone.',
  head: 'HEAD has no body to store. The first GET fills the entry for both.',
  transaction:
    'A load inside manager.transaction(), or in a watched transaction that has written, may be rolled back. Read before or after it.',
  status:
    'The status is not one that the route stores. If it is the same for all who share the entry, add it to statuses.',
  'set-cookie':
    'The handler or outer middleware set a new cookie. If the response does not depend on it, set it before the cache, and list the cookies that do matter in credentialCookies.',
  session:
    "The handler changed the session, or the answer has a flash message or the session's id. Leave such pages uncached.",
  private:
    "The handler sent Cache-Control: private. With auth before the cache, scope: '{user.id}' gives each their own copy.",
  'no-store':
    'Cache-Control said no-store. If it is meant for browsers only, and the answer may be shared, set it before the cache.',
  vary: "The answer has Vary: *, or is a put's and has any Vary. Name the headers; the next GET fills the entry.",
  lifetime: 'The headers or the ttl function gave no lifetime. Send max-age, or return a duration above zero.',
  stream: 'Event streams and answers with trailers pass straight through. Take cacheable off this route.',
  incomplete: 'The client left, the stream failed or Content-Length was wrong. Check the handler if it is frequent.',
  error: 'The handler or loader threw, or keepfresh itself failed. A thrown 404 is stored if statuses has it.',
  empty: 'There was no body, or the value was undefined, or null with cacheNull: false. Return a value.',
  uncopyable: 'The value holds a class instance or function. Name the class in classes, or return plain data.',
  'no-dependencies':
    'The handler read nothing that is watched, so no write could invalidate its response. That is right for health checks and files. Otherwise watch its database, or give the route its own cacheable() with dependsOn or tags.',
  'side-effect':
    'The handler wrote to a table, locked rows, or called a function such as nextval() or random(). A hit would skip that. Move it to middleware before the cache.',
  'query-failed':
    'A query or a connection attempt failed during the load, or had not ended when the handler responded. The next load that succeeds is stored.',

  overtaken:
    'A write or a forced refresh came while it loaded, so it may be old. If it is frequent, evict by narrower tags.',

  'key-too-long': 'The URL, key, tag or variant is past its limit. Shorten it, or hash it in a key function.',
  'too-many-tags': 'The entry has more than 10,000 tags. Use one tag for the group.',
  'too-many-dependencies':
    'The load read 10,000 different statements, values or names. Use parameters in its SQL, or split it.',
  'too-many-variants':
    'The key has 100,000 variants, or one URL has 1,000 by what its handler reads. See what the route varies by.',
  'too-large': 'The body is larger than maxBodySize or the store. Raise that limit, or page the answer.',
  'recording-limit': 'Unfinished responses already held 128 MB. Lower maxBodySize on routes with large downloads.',
  'store-full': "The store refused the entry. Raise node-cache's maxKeys or Redis's maxmemory.",
  'store-error': "The store failed or did not answer in time. The manager's error event has the cause.",
};

/** For a part of the request that splits a route into many variants. */
export const VARIANT_ADVICE: Readonly<Record<PartKind, string>> = {
  query: "Each value is a miss of its own. If the handler does not read it, set query: { except: ['NAME'] }.",
  header:
    'Each value is a miss of its own. Read it before the cache, and give vary a function for the little that the response depends on, such as a device class.',
  cookies:
    'Something after the cache reads the cookies, so each set of them is a miss of its own. Read them before the cache, and give vary a function for the one that matters.',
  address:
    'Something after the cache reads the address, so each client is a miss of its own. Move rate limiters and loggers before the cache.',
  session: "The handler reads a guest's session, and these differ. Keep per-visitor values out of cached pages.",
};

export const TRACKING_ADVICE: Readonly<Record<'none' | 'table' | 'all', string>> = {
  none: 'Only its lifetime ends it. If it reads data, watch that database, or call manager.dependsOn().',
  table: "If no answer depends on what these writes change, give the watcher ignore: ['TABLE'].",
  all: 'These loads call a function or cursor whose tables are unknown, so a write to any table ends them.',
};
