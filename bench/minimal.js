import { hash } from 'node:crypto';

/**
 * The least that a bounded cache with ETags must do on Koa, to show how much of a miss's cost any such cache has.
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
