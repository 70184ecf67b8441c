import type { MaybePromise } from '../support/maybe.js';
import type { EntryOptions, MismatchCause } from './mismatch.js';

/** What an entry holds, or a load has given, in a form that can be compared. */
export interface LoadResult {
  readonly status?: number;
  /** By lower-case name. */
  readonly headers?: ReadonlyMap<string, string>;
  /** Present unless the result is a value alone. Equal bodies need not be parsed. */
  readonly body?: string | Buffer | undefined;
  /** For a body that is not JSON, `undefined`. */
  value(): unknown;
  /** It turns away a request whose credential can have expired, which says nothing of the entry. */
  readonly isRefusal?: boolean;
  /** The handler threw, and the application's error handling chose the status. Nothing else is known. */
  readonly hasOnlyStatus?: boolean;
  readonly isUnstorable?: boolean;
}

/** A request or a call that can be made again. */
export interface Caller {
  /** Absent for a call, which cannot be compared with another. */
  readonly request?: { readonly url: string; readonly headers: ReadonlyMap<string, string>; readonly address: unknown };
  /** False for a request of which no faithful copy can be made. */
  readonly isRepeatable: boolean;
  /** Whether its last load showed that it no longer gets this entry, as after signing out. */
  readonly isTurnedAway?: boolean;
  /** Runs the load, and neither stores nor counts it. Absent if it failed, or did not get as far as the entry. */
  load(): Promise<LoadResult | undefined>;
}

/** One entry, as a check sees it. */
export interface Subject {
  readonly cache: string;
  readonly key: string;
  readonly variant: string;
  readonly entryId: number;
  readonly storedAt: number;
  readonly route: string | undefined;
  /** For people: the route, the function or the cache. */
  readonly name: string;
  readonly options: EntryOptions;
  /** What it holds, if it is still there and would be served as fresh. */
  read(): Promise<LoadResult | undefined>;
  evict(): MaybePromise<unknown>;
  /** A check has finished, and found these. */
  count(causes: readonly MismatchCause[]): void;
}

/** They differ for each request, and an application that repeats one in its response has no bug. */
const REQUEST_ID = /request-?id|correlation|trac(e|ing)|idempoten/;

export function requestIdsOf({ request }: Caller): string[] {
  return [...(request?.headers ?? [])].flatMap(([name, value]) => (REQUEST_ID.test(name) && value !== '' ? value : []));
}

/** The names of the headers in which two requests differ. */
export function differingHeaders({ request: one }: Caller, { request: other }: Caller): string[] {
  if (!one || !other) return [];
  const names = new Set([...one.headers.keys(), ...other.headers.keys()]);
  return [...names].filter((name) => one.headers.get(name) !== other.headers.get(name)).sort();
}

export function mayDiffer(one: Caller, other: Caller): boolean {
  if (!one.request || !other.request) return one !== other;
  return (
    one.request.url !== other.request.url ||
    one.request.address !== other.request.address ||
    differingHeaders(one, other).length > 0
  );
}
