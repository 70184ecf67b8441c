/*
 * A key says what is evicted together, and several URLs may have one key. These functions say when two of them also
 * have one response.
 */
import { unescape } from 'node:querystring';
import type { Exchange } from '../exchange.js';
import { parentOf } from '../protocol/url.js';
import type { Target } from './target.js';

/** Words in a write's path that say what is done, and not to what. A word that is missing here costs a miss. */
const ACTION = /^(save|create|add|new|insert|update|upsert|edit|rename|put|set|store|write)$/i;

function segmentsOf(path: string): string[] {
  return path
    .replace(/\/$/, '')
    .split('/')
    .slice(1)
    .map((segment) => unescape(segment));
}

/** Whether the route has this segment as fixed text, which routers match in any case. */
function isLiteral(segment: string, { pattern, params }: Exchange): boolean {
  const isParameter = Object.values(params ?? {})
    .flat()
    .includes(segment);
  return !isParameter && segmentsOf(pattern?.toLowerCase() ?? '').includes(segment.toLowerCase());
}

/** Whether `other` is the request's path, apart from escapes, a trailing slash and the case of the route's own words. */
export function isSamePath({ path, context }: Target, other: string): boolean {
  if (path === other) return true;
  const [own, others] = [segmentsOf(path), segmentsOf(other)];
  const isSame = (segment: string, index: number): boolean =>
    segment === others[index] ||
    (segment.toLowerCase() === others[index]!.toLowerCase() && isLiteral(segment, context.exchange()));
  return own.length === others.length && own.every(isSame);
}

/**
 * Whether a write to `written` that has put the request's key was about the request's resource. Each segment of the
 * request's path must be in the key or in the write's path, so that `PUT /en/posts/1` does not fill `/de/posts/1`. The
 * route's last word may be in neither if the write's path names no other resource in its place: `POST /save` can fill
 * `/persons/1`, and `POST /orders` cannot.
 *
 * If other paths are known to have this key, the write must have been to this very path or to its collection.
 */
export function isPutFor(target: Target, written: string, isContested: boolean): boolean {
  const { path, key, context } = target;
  if (isSamePath(target, written) || parentOf(path) === parentOf(`${written}/*`)) return true;
  // Earlier releases do not say where the write was.
  if (isContested || written === '') return !isContested;
  const exchange = context.exchange();
  const segments = segmentsOf(path);
  const mounted = segmentsOf(exchange.mountPath).length;
  const lastWord = segments.findLastIndex((segment, index) => index >= mounted && isLiteral(segment, exchange));
  const inKey = key.split(':').map((part) => unescape(part));
  const inWrite = segmentsOf(written);
  const namesNoOther = inWrite.every((word) => segments.includes(word) || inKey.includes(word) || ACTION.test(word));
  return segments.every(
    (segment, index) => inWrite.includes(segment) || inKey.includes(segment) || (index === lastWord && namesNoOther),
  );
}
