import type { Core } from '../../cache/core/core.js';
import { Eviction, EVICTION_OPTIONS, hasTarget } from '../../cache/core/eviction.js';
import { compileKey, functionNamer, type Namer, NamingFailure } from '../../keys/namer.js';
import type { Placeholder } from '../../keys/template.js';
import { badOption, checkNames } from '../../support/options.js';
import type { Exchange } from '../exchange.js';
import { textOf } from '../protocol/fields.js';
import { parentOf, pathOf, rewrittenPath } from '../protocol/url.js';
import { RESPONSE_ROOTS, type Context, REQUEST_ROOTS } from '../request/context.js';
import { tagOfPath } from '../request/path-tags.js';
import type { EvictOptions } from './options.js';

const PLACE = 'evict()';
const CHANGES_COLLECTION = ['PUT', 'PATCH', 'DELETE'];

/** One `evict` declaration, or the eviction that a `cacheable` keyed by URL implies. */
export interface EvictRule {
  readonly core: Core;
  readonly eviction: Eviction<Context>;
}

export function compileEvict(core: Core, options: EvictOptions): EvictRule {
  checkNames(options, [...EVICTION_OPTIONS, 'path'], PLACE);
  const { path } = options;
  const roots = options.when === 'before' ? REQUEST_ROOTS : RESPONSE_ROOTS;
  const paths = path === undefined ? [] : compilePaths(path, roots);
  if (path === undefined && !hasTarget(options)) paths.push(ownPaths(false));
  return { core, eviction: new Eviction<Context>(options, RESPONSE_ROOTS, PLACE, paths) };
}

/** With `locations`, also the paths that the response points to (RFC 9111, 4.4). */
export function impliedEvict(core: Core, locations: boolean): EvictRule {
  return { core, eviction: new Eviction<Context>({}, RESPONSE_ROOTS, PLACE, [ownPaths(locations)]) };
}

function ownPaths(locations: boolean): Namer<Context> {
  return {
    late: false,
    names(context) {
      const exchange = context.exchange();
      const rewritten = rewrittenPath(exchange.url, exchange.req.url!);
      const paths = rewritten === undefined ? [context.path] : [context.path, rewritten];
      if (CHANGES_COLLECTION.includes(context.method)) paths.push(...paths.map(parentOf));
      if (locations) paths.push(...locationsOf(exchange));
      return paths.map(tagOfPath);
    },
  };
}

function locationsOf({ res, url, hostname }: Exchange): string[] {
  const base = `http://${hostname || 'localhost'}${pathOf(url)}`;
  return ['location', 'content-location'].flatMap((name) => {
    const reference = textOf(res.getHeader(name));
    const target = reference && URL.canParse(reference, base) ? new URL(reference, base) : undefined;
    return target && target.hostname === new URL(base).hostname ? [target.pathname] : [];
  });
}

function compilePaths(option: NonNullable<EvictOptions['path']>, roots: readonly string[]): Namer<Context>[] {
  const place = `path of ${PLACE}`;
  if (typeof option === 'function')
    return [asPaths(functionNamer((context: Context) => [option(context)].flat(), place))];
  const encode = (text: string, { root }: Placeholder): string =>
    root === 'path' ? text : text.replace(/[%?#]/g, encodeURIComponent);
  return [option].flat().map((template) => {
    if (typeof template !== 'string' || !/^[/{]/.test(template))
      throw badOption(place, template, 'a full path, starting with "/"');
    return asPaths(compileKey<Context>(template, { roots, many: true, encode }, place));
  });
}

function asPaths(namer: Namer<Context>): Namer<Context> {
  return {
    roots: namer.roots,
    late: namer.late,
    names(context, classes) {
      const names = namer.names(context, classes);
      return names instanceof NamingFailure ? names : names.map((name) => tagOfPath(pathOf(name)));
    },
  };
}
