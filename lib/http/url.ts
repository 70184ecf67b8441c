import { unescape } from 'node:querystring';
import { pathTag } from '../keys/key.js';
import { badOption, checkNames, listOf } from '../support/options.js';
import type { CacheableOptions } from './options.js';

/** Parsers ignore parameters past this many, so a sorted or filtered query would no longer mean the same. */
const MAX_PARAMETERS = 1000;

/** Whether the target is a plain path and query, which every router reads the same way. */
export function isPlainTarget(url: string): boolean {
  return url.charCodeAt(0) === 0x2f && !url.includes('#');
}

export function pathOf(url: string): string {
  const plain = isPlainTarget(url) ? url : url.replace(/^[a-z][a-z\d+.-]*:\/\/[^/?#]*/i, '').split('#', 1)[0]!;
  const mark = plain.indexOf('?');
  return (mark === -1 ? plain : plain.slice(0, mark)) || '/';
}

/** The start of every variant. */
export function variantOfHost(hostname: string): string {
  return `@${hostname.toLowerCase()}`;
}

/** One tag for every spelling of a path. Folding too much only evicts a little more. */
export function tagOfPath(path: string): string {
  if (/^[a-z\d/_.-]*[a-z\d]$/.test(path) && !path.includes('//')) return pathTag(path);
  const segments = unescape(path).toLowerCase().split(/[/\\]/);
  return pathTag(`/${segments.filter((segment) => segment !== '').join('/')}`);
}

export function parentOf(path: string): string {
  return (
    path
      .split('/')
      .filter(Boolean)
      .slice(0, -1)
      .reduce((parent, segment) => `${parent}/${segment}`, '') || '/'
  );
}

/** The path that routers see, if middleware has rewritten it to something other than a part of the client's. */
export function rewrittenPath(url: string, routedUrl: string): string | undefined {
  if (url === routedUrl) return undefined;
  const routed = pathOf(routedUrl);
  return routed === '/' || pathOf(url).endsWith(routed) ? undefined : routed;
}

/** Gives the part of a query that picks a variant, or `undefined` if the query is too large to tell. */
export type QueryPicker = (query: string) => string | undefined;

export function compileQuery(option: NonNullable<CacheableOptions['query']>, place: string): QueryPicker {
  const names = (list: readonly string[]): Set<string> =>
    new Set(listOf(list, (name) => typeof name === 'string', place, 'parameter names').map(baseName));
  let picks: (name: string) => boolean = () => option === true;
  if (Array.isArray(option)) {
    const listed = names(option);
    picks = (name) => listed.has(name);
  } else if (typeof option === 'object' && option !== null) {
    checkNames(option, ['except'], place);
    const listed = names((option as { except: string[] }).except);
    picks = (name) => !listed.has(name);
  } else if (typeof option !== 'boolean') {
    throw badOption(place, option, 'true, false, a list of names, or { except: [...] }');
  }
  return (query) => {
    const pairs = query.split('&');
    if (pairs.length >= MAX_PARAMETERS) return undefined;
    return pairs
      .map((pair) => ({ pair, name: baseName(unescape(pair.split('=', 1)[0]!.replaceAll('+', ' '))) }))
      .filter(({ pair, name }) => pair !== '' && picks(name))
      .sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name))
      .map(({ pair }) => pair)
      .join('&');
  };
}

/** `a` for `a[b]` and `[a]`: nesting parsers merge those, so they must keep their order among each other. */
function baseName(name: string): string {
  return /^\[?([^[\]]*)/.exec(name)![1]!;
}
