/** Stands for a mount path that the framework does not reveal. */
export const UNKNOWN_MOUNT = '/*';

/** Puts a mount path, without a trailing slash, before a route's own path or paths. */
export function joinPattern(mount: string, path: unknown): string {
  if (Array.isArray(path)) return path.map((each) => joinPattern(mount, each)).join();
  const own = String(path);
  if (mount === '') return own;
  if (own === '/' || own === '') return mount;
  return own.startsWith('/') || own.startsWith('{/') ? mount + own : `${mount}/${own}`;
}
