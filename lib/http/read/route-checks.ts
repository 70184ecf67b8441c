import type { IncomingMessage, ServerResponse } from 'node:http';
import { CheckedEntry } from '../../cache/core/checked-entry.js';
import type { Lifetime } from '../../cache/options/lifetime.js';
import type { Entry } from '../../stores/contract.js';
import type { Caller, LoadResult } from '../../verify/subject.js';
import { holdsExpiredToken } from '../../verify/timestamps.js';
import { DIGEST_HEADERS } from '../protocol/codings.js';
import { textOf } from '../protocol/fields.js';
import { type RequestTemplate, templateOf } from '../request/copy/request-copy.js';
import { headOf, resultOf, type StoredResponse } from '../response/stored.js';
import type { CachedRoute } from './cached-route.js';
import { sendAgain } from './refresh.js';
import { ANY_ROUTE, type Visit } from './visit.js';

/** Where an entry of a route stands. */
export interface EntryPlace {
  readonly route: CachedRoute;
  readonly label: string;
  readonly key: string;
  readonly variant: string;
  /** The request's variant, before the handler's `Vary` has narrowed it. */
  readonly baseVariant: string;
}

/** They follow from the body or the moment, or are no part of an entry. */
const NOT_COMPARED = ['etag', 'date', 'set-cookie', 'cache-status', ...DIGEST_HEADERS];
/** They say how the request travels, and nothing of what it asks. */
const TRANSPORT_HEADERS = ['connection', 'keep-alive', 'content-length'];
/** How applications turn away a caller whose credentials are no longer good. */
const REFUSALS = [302, 303, 307, 401, 403, 419, 440];

export function placeOfEntry({ route, label, target }: Visit, variant: string, entry: Entry): EntryPlace {
  const known = label === ANY_ROUTE ? ((entry.value as StoredResponse).route ?? label) : label;
  return { route, label: known, key: target.key, variant, baseVariant: target.variant };
}

/** For a fresh hit that the verifier wants. */
export function checkRouteHit(
  place: EntryPlace,
  entry: Entry,
  req: IncomingMessage,
  res: ServerResponse,
  url: string,
): void {
  const { core, life } = place.route;
  const template = templateOf(req, res, url);
  if (template)
    core.shared.verifier.checkHit(new CheckedAnswer(place, entry), new RepeatedRequest(place, template), life.verify);
}

export function noteRouteLoad(visit: Visit, variant: string, entry: Entry): void {
  const { core, life } = visit.route;
  const { req, res, url } = visit.exchange;
  const template = life.verify === 0 ? undefined : templateOf(req, res, url);
  if (!template) return;
  const place = placeOfEntry(visit, variant, entry);
  core.shared.verifier.noteLoad(new CheckedAnswer(place, entry), new RepeatedRequest(place, template), life.verify);
}

class CheckedAnswer extends CheckedEntry {
  private readonly isStale: Lifetime['isStale'];

  constructor({ route, label, key, variant }: EntryPlace, entry: Entry) {
    super(route.core, key, variant, entry, label, label);
    this.isStale = route.life.isStale;
  }

  protected resultOf(entry: Entry): LoadResult | undefined {
    const stored = entry.value as StoredResponse;
    return this.core.attempt('isStale', () => this.isStale?.(resultOf(stored)), true)
      ? undefined
      : toLoadResult(stored);
  }
}

class RepeatedRequest implements Caller {
  constructor(
    private readonly place: EntryPlace,
    private readonly template: RequestTemplate,
  ) {}

  get request(): NonNullable<Caller['request']> {
    const { url, headerLines } = this.template;
    const headers = new Map<string, string>();
    for (let index = 0; index < headerLines.length; index += 2) {
      const name = headerLines[index]!.toLowerCase();
      if (!TRANSPORT_HEADERS.includes(name)) headers.set(name, (headers.get(name) ?? '') + headerLines[index + 1]!);
    }
    return { url, headers };
  }

  load(): Promise<LoadResult | undefined> {
    const { route, key, baseVariant } = this.place;
    if (holdsExpiredToken(this.template.headerLines.join(' '), Date.now())) return Promise.resolve(undefined);
    return new Promise((resolve) => {
      const answered = (stored: StoredResponse, isUnstorable: boolean): void =>
        resolve({ ...toLoadResult(stored), isUnstorable, isRefusal: REFUSALS.includes(stored.status) });
      const trial = { key, baseVariant, answered };
      sendAgain(this.template, { route, reached: false, trial }, () => resolve(undefined));
    });
  }
}

function toLoadResult(stored: StoredResponse): LoadResult {
  const fields = headOf({ ...stored, vary: '' }).fields.filter(({ lowerName }) => !NOT_COMPARED.includes(lowerName));
  const headers = new Map(fields.map(({ lowerName, value }) => [lowerName, textOf(value)]));
  return { status: stored.status, headers, body: stored.body, value: () => resultOf(stored) };
}
