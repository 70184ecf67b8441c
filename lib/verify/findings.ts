import { readName } from '../keys/key.js';
import { MAX_ROUTES } from '../support/limits.js';
import { placeOf } from '../support/place.js';
import { activity } from './activity.js';
import type { Difference } from './differences.js';
import type { Check, Verdict } from './judge.js';
import { describeMismatch, type Finding, type MismatchCause, type MismatchEvent, textOfFinding } from './mismatch.js';
import { differingHeaders, type Subject } from './subject.js';

/** What findings need of their manager. */
export interface Listeners {
  tell(event: MismatchEvent, text: string): void;
}

const MAX_PLACES = 200;
const MAX_RECENT = 50;

/** What the checks of one manager have found. */
export class Findings {
  /** Newest first, each once with how often it was found. */
  readonly recent: (Finding & { count: number })[] = [];
  /** By route or function: the names for people, by place. */
  private readonly unstable = new Map<string, Map<string, string>>();

  constructor(private readonly listeners: Listeners) {}

  /** The places that are left out of comparisons. Absent if there are too many to check it at all. */
  unstablePlaces({ cache, name }: Subject): Set<string> | undefined {
    const places = this.unstable.get(placeOf(cache, name));
    const isFull = places ? places.size >= MAX_PLACES : this.unstable.size >= MAX_ROUTES;
    return isFull ? undefined : new Set(places?.keys());
  }

  /** `write` is the one that can have made the entry outdated. */
  add(check: Check, { unstable, wrong }: Verdict, write: string | undefined): void {
    const { subject, caller, origin = caller } = check;
    const mismatches = unstable
      .filter((each) => this.isNewlyUnstable(subject, each))
      .map(({ at }) => ({ cause: 'unstable' as MismatchCause, at }));
    if (wrong) mismatches.push(wrong);
    subject.count(mismatches.map(({ cause }) => cause));
    for (const { cause, at } of mismatches) {
      const event: MismatchEvent = {
        cache: subject.cache,
        key: readName(subject.key).text,
        route: subject.route,
        cause,
        at,
        write: cause === 'old' ? write : undefined,
        headers: cause === 'request' ? differingHeaders(origin, caller) : undefined,
      };
      const finding = describeMismatch(event, subject, {
        url: origin.request?.url !== caller.request?.url,
        address: origin.request?.address !== caller.request?.address,
      });
      this.remember(finding);
      if (cause !== 'unstable') activity.addFinding(textOfFinding(finding));
      this.listeners.tell(event, textOfFinding(finding));
    }
  }

  /** The lines of a text are places of their own, and have one name. */
  private isNewlyUnstable({ cache, name }: Subject, { place, at }: Difference): boolean {
    const route = placeOf(cache, name);
    const places = this.unstable.get(route) ?? new Map<string, string>();
    if (places.has(place) || places.size >= MAX_PLACES) return false;
    const isNew = ![...places.values()].includes(at);
    this.unstable.set(route, places.set(place, at));
    return isNew;
  }

  private remember(finding: Finding): void {
    const { recent } = this;
    const index = recent.findIndex(({ cache, problem }) => cache === finding.cache && problem === finding.problem);
    const earlier = index === -1 ? 0 : recent.splice(index, 1)[0]!.count;
    recent.unshift({ ...finding, count: earlier + 1 });
    recent.length = Math.min(recent.length, MAX_RECENT);
  }
}
