import type { Core } from '../../cache/core/core.js';
import {
  DEFAULT_WAIT_MS,
  extendLifetime,
  type Lifetime,
  LIFETIME_OPTIONS,
  parseLifetime,
} from '../../cache/options/lifetime.js';
import { compileKey, compileTags, type Namer } from '../../keys/namer.js';
import { KeepfreshError } from '../../support/errors.js';
import { DEFAULT_MAX_BODY_SIZE } from '../../support/limits.js';
import { badOption, checkNames, listOf, oneOf, optional, parseSize } from '../../support/options.js';
import type { Exchange } from '../exchange.js';
import { isAboutTheRequest } from '../protocol/conditional.js';
import { EncodingChooser } from '../protocol/encodings.js';
import { isToken, parseNames } from '../protocol/fields.js';
import { isStorableStatus } from '../protocol/freshness.js';
import { CLIENT_OPTIONS, ClientRules } from '../request/clients.js';
import { type Context, REQUEST_ROOTS, RESPONSE_ROOTS } from '../request/context.js';
import { Origins } from '../request/origin.js';
import { compileQuery, type QueryPicker } from '../request/query.js';
import type { CacheableOptions, RouteCacheOptions } from './options.js';

const OPTIONS = [
  ...LIFETIME_OPTIONS,
  ...['key', 'tags', 'scope', 'query', 'vary', 'condition', 'unless', 'statuses', 'methods', 'keep', 'compress'],
  ...['maxBodySize', 'early', 'sharedKey', 'refreshWhen', ...CLIENT_OPTIONS],
];
const EARLY_ROOTS = ['params', 'query', 'headers', 'cookies', 'path'];
const PLACE = 'cacheable()';

/** One `cacheable` declaration, with its options checked and made ready for requests. */
export class Route {
  readonly life: Lifetime;
  readonly byHeaders: boolean;
  /** Whether it has a `key`, `tags` or `dependsOn`, by which a write can invalidate its entries. */
  readonly namesInvalidation: boolean;
  readonly key: Namer<Context> | undefined;
  readonly tags: Namer<Context>;
  readonly clients: ClientRules;
  readonly pickQuery: QueryPicker;
  readonly vary: readonly string[];
  readonly varyFunctions: readonly ((context: Context) => unknown)[];
  /** Whether what the handler reads of the request picks a variant. */
  readonly autoVary: boolean;
  readonly refreshWhen: ((context: Context) => boolean) | undefined;
  readonly condition: ((context: Context) => boolean) | undefined;
  readonly unless: ((context: Context) => boolean) | undefined;
  readonly methods: readonly string[];
  readonly keepsResult: boolean;
  readonly compress: boolean;
  readonly maxBodySize: number;
  readonly sharedKey: boolean;
  readonly encodings = new EncodingChooser();
  readonly origins = new Origins();
  /** For a route with early hits: the request headers that pick its key and variant. */
  readonly earlyHeaders: readonly string[] | undefined;
  private readonly statuses: readonly number[] | undefined;
  private lastPattern: string | undefined;
  private lastLabel = '';

  constructor(
    readonly core: Core,
    options: CacheableOptions,
    defaults: RouteCacheOptions,
  ) {
    checkNames(options, OPTIONS, PLACE);
    const of = (name: string): string => `${name} of ${PLACE}`;
    const { key, statuses, methods = ['GET', 'HEAD'], maxBodySize = DEFAULT_MAX_BODY_SIZE } = options;
    this.byHeaders = options.ttl === 'headers';
    const own = parseLifetime(this.byHeaders ? { ...options, ttl: undefined } : options, PLACE);
    const life = extendLifetime(core.settings.life, this.byHeaders ? { ...own, hasOwnTtl: true } : own);
    this.namesInvalidation = key !== undefined || options.tags !== undefined || Boolean(own.dependsOn?.length);
    this.life = { ...life, waitTimeout: life.waitTimeout || DEFAULT_WAIT_MS };
    this.methods = listOf(
      methods,
      (method) => /^(GET|HEAD|POST)$/i.test(method),
      of('methods'),
      'GET, HEAD or POST',
    ).map((method) => method.toUpperCase());
    const hashesObjects = this.methods.includes('POST');
    this.key =
      key === undefined
        ? undefined
        : compileKey<Context>(key, { roots: REQUEST_ROOTS, many: false, hashesObjects }, of('key'));
    this.tags = compileTags<Context>(options.tags, RESPONSE_ROOTS, of('tags'), hashesObjects);
    this.clients = new ClientRules(core, options, defaults, PLACE);
    const inKey = (this.key?.template?.placeholders ?? [])
      .filter(({ root }) => root === 'query')
      .map(({ path: [name = '', ...below] }) => name + below.map((part) => `[${part}]`).join(''));
    this.pickQuery = compileQuery(options.query ?? true, of('query'), options.query === undefined ? inKey : []);
    const isVary = (item: unknown): boolean => typeof item === 'function' || (isToken(item) && item !== '*');
    const vary = listOf(options.vary ?? [], isVary, of('vary'), 'header names and functions');
    this.vary = parseNames(vary.filter((item) => typeof item === 'string').join());
    this.varyFunctions = vary.filter((item) => typeof item === 'function');
    this.autoVary = this.clients.autoVary && !this.byHeaders;
    this.refreshWhen = optional(options.refreshWhen, 'function', of('refreshWhen'));
    this.condition = optional(options.condition, 'function', of('condition'));
    this.unless = optional(options.unless, 'function', of('unless'));
    this.statuses =
      statuses === undefined
        ? undefined
        : listOf(statuses, isStorableStatus, of('statuses'), 'statuses from 200 to 599, other than 206 and 304');
    if (this.methods.includes('POST') && !this.key) {
      throw badOption(
        of('key'),
        undefined,
        'a key such as "search:{body}", as a URL does not tell one POST from another',
      );
    }
    this.keepsResult = oneOf(options.keep, ['response', 'result'], of('keep')) === 'result';
    this.compress = optional(options.compress, 'boolean', of('compress')) ?? true;
    this.maxBodySize = parseSize(maxBodySize, of('maxBodySize'));
    this.sharedKey = optional(options.sharedKey, 'boolean', of('sharedKey')) ?? false;
    this.earlyHeaders = optional(options.early, 'boolean', of('early')) ? this.checkEarly() : undefined;
  }

  storesStatus(status: number): boolean {
    if (isAboutTheRequest(status)) return false;
    return this.statuses?.includes(status) ?? (this.byHeaders ? isStorableStatus(status) : status === 200);
  }

  /** Names the route in statistics, if a router has said which it is. */
  label({ pattern, req }: Exchange): string | undefined {
    if (pattern === undefined) return undefined;
    if (req.method === 'POST') return `POST ${pattern}`;
    if (pattern !== this.lastPattern) [this.lastPattern, this.lastLabel] = [pattern, `GET ${pattern}`];
    return this.lastLabel;
  }

  /** Before the framework has run there is only the URL and the headers, so nothing else may pick the response. */
  private checkEarly(): string[] {
    const inKey = this.key?.template?.placeholders ?? [];
    const inScope = this.clients.scope?.placeholders ?? [];
    const placeholders = [...inKey, ...inScope];
    const hasGuests = inScope.length > 0 && inScope.every(({ fallback }) => fallback !== undefined);
    const lateRoot = inKey.find(({ root }) => !EARLY_ROOTS.includes(root))?.root;
    const obstacles = {
      'a scope other than "public" or one with a default for guests': this.clients.personal && !hasGuests,
      'a function in vary': this.varyFunctions.length > 0,
      refreshWhen: this.refreshWhen !== undefined,
      condition: this.condition !== undefined,
      isStale: this.life.isStale !== undefined,
      'keep: "result"': this.keepsResult,
      'a key function': this.key !== undefined && !this.key.template,
      [`a key that names ${lateRoot}`]: lateRoot !== undefined,
    };
    const [obstacle] = Object.entries(obstacles).find(([, present]) => present) ?? [];
    if (obstacle) {
      throw new KeepfreshError(
        'KEEPFRESH_BAD_OPTION',
        `${PLACE} cannot have early: true with ${obstacle}, which needs the app to run. Remove one of them.`,
      );
    }
    const named = placeholders.flatMap(({ root, path }) => (root === 'headers' ? path.slice(0, 1) : []));
    return [...this.vary, ...named, ...(placeholders.some(({ root }) => root === 'cookies') ? ['cookie'] : [])];
  }
}
