import { hash } from 'node:crypto';

/**
 * A bounded cache with ETags for Koa, and nothing more. It is a reference for the cost of a miss, not a lower bound.
 * It looks at no credentials or headers, has no tags or lifetimes, shares no loads and keeps no promise.
 */
export function minimalCache(maxEntries) {
  const entries = new Map();
  const keys = new Array(maxEntries);
  let stored = 0;

  function store(key, value) {
    const text = JSON.stringify(value);
    const body = text.length > 1024 ? Buffer.from(text) : text;
    const entry = { body, etag: `W/"${hash('sha1', body, 'base64url')}"` };
    const place = stored++ % maxEntries;
    entries.delete(keys[place]);
    entries.set((keys[place] = key), entry);
    return entry;
  }

  return async ({ params, response, res }, next) => {
    let entry = entries.get(params.id);
    if (entry) response.type = 'json';
    else {
      await next();
      entry = store(params.id, response.body);
    }
    res.setHeader('ETag', entry.etag);
    response.body = entry.body;
  };
}
