import type { EvictionOptions } from '../../cache/core/eviction.js';
import type { LifetimeOptions } from '../../cache/options/types.js';
import type { KeyPart } from '../../keys/key.js';
import type { KeyOption, TagsOption } from '../../keys/namer.js';
import type { Duration } from '../../support/duration.js';
import type { Size } from '../../support/options.js';
import type { ClientOptions } from '../request/clients.js';
import type { RouteContext } from '../request/context.js';
import type { QueryOption } from '../request/query.js';

type Before<Request> = RouteContext<Request, undefined>;

export type RouteCacheOptions<Request = unknown> = ClientOptions<Request>;

export interface CacheableOptions<Request = unknown, Result = unknown>
  extends Omit<LifetimeOptions<Result>, 'ttl'>, RouteCacheOptions<Request> {
  /** `'headers'` takes the lifetime from the handler's headers, by RFC 9111. Default: the cache's. */
  ttl?: Duration | ((result: Result) => Duration);
  /** What writes name to put or evict this entry. Default: the full path. */
  key?: KeyOption<Before<Request>>;
  /** The groups that the entry belongs to, for `evict({ tags })`. Default: none. */
  tags?: TagsOption<RouteContext<Request, Result>>;
  /** `'public'`, or a template such as `'{user.id}'` for one copy per user. Default: requests with credentials bypass. */
  scope?: KeyOption<Before<Request>>;
  /** The query parameters that pick a variant. A trailing `*` matches any ending. Default: all that `key` does not name. */
  query?: QueryOption;
  /** Request headers and functions whose values select a variant, in addition to what the handler reads. */
  vary?: readonly (string | ((context: Before<Request>) => KeyPart | null | undefined))[];
  /** True skips the lookup, runs the handler and stores its response. */
  refreshWhen?: (context: Before<Request>) => boolean;
  /** Before the handler: false means no read and no store. */
  condition?: (context: Before<Request>) => boolean;
  /** After the handler: true means no store. */
  unless?: (context: RouteContext<Request, Result>) => boolean;
  /** The statuses to store. Default: `[200]`. */
  statuses?: readonly number[];
  /** POST needs a `key`. Default: `['GET', 'HEAD']`. */
  methods?: readonly string[];
  /** `'result'` stores the handler's value instead of its bytes. Default: `'response'`. */
  keep?: 'response' | 'result';
  /** Whether bodies over 1 KB are served with gzip or Brotli. Default: true. */
  compress?: boolean;
  /** Larger responses are not stored. Default: `'8mb'`. */
  maxBodySize?: Size;
  /** Lets `withEarlyHits` respond before the framework runs. Default: false. */
  early?: boolean;
  /** Lets all paths with the same `key` share one response, also those of another declaration. Default: false. */
  sharedKey?: boolean;
}

export interface PutOptions<Request = unknown, Result = unknown> extends RouteCacheOptions<Request> {
  /** Default: the request's own path. */
  key?: KeyOption<RouteContext<Request, Result>>;
  tags?: TagsOption<RouteContext<Request, Result>>;
  /** Default: that of the route which reads the entry. */
  ttl?: Duration | ((result: Result) => Duration);
  /** As on the route which reads the entry. Default: requests with credentials evict instead. */
  scope?: KeyOption<Before<Request>>;
  /** Before the handler: false evicts the key instead. */
  condition?: (context: Before<Request>) => boolean;
  /** After the handler: true evicts the key instead. */
  unless?: (context: RouteContext<Request, Result>) => boolean;
}

export interface EvictOptions<Request = unknown, Result = unknown> extends EvictionOptions<
  RouteContext<Request, Result>
> {
  /** Full paths, each evicted with every query and spelling. Default, without another target: the request's own. */
  path?: string | readonly string[] | ((context: RouteContext<Request, Result>) => string | readonly string[]);
}
