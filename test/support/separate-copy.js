import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

/** Calls `load` with a `require` that loads the files matching `pattern` anew, and hides them from later imports. */
export function withSeparateCopy(pattern, load) {
  const takeFromCache = () => {
    const taken = Object.entries(require.cache).filter(([path]) => pattern.test(path));
    for (const [path] of taken) delete require.cache[path];
    return Object.fromEntries(taken);
  };
  const shared = takeFromCache();
  try {
    return load(require);
  } finally {
    takeFromCache();
    Object.assign(require.cache, shared);
  }
}
