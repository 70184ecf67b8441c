import { unescape } from 'node:querystring';
import { pathTag } from '../../keys/key.js';

/** One tag for every spelling of a path. Folding too much only evicts a little more. */
export function tagOfPath(path: string): string {
  if (/^[a-z\d/_.-]*[a-z\d]$/.test(path) && !path.includes('//')) return pathTag(path);
  const segments = unescape(path).toLowerCase().split(/[/\\]/);
  return pathTag(`/${segments.filter((segment) => segment !== '').join('/')}`);
}
