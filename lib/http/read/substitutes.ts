import { andThen, type MaybePromise } from '../../support/maybe.js';
import type { Reply } from '../answer.js';
import { type Forward, forwarded, servedOnError } from '../protocol/cache-status.js';
import { isConditional, swapValidators } from '../protocol/conditional.js';
import { freshen } from '../protocol/freshness.js';
import type { Head } from '../protocol/head.js';
import type { HeaderWatch } from '../response/capture/header-watch.js';
import { formFor } from '../response/present.js';
import { headOf, type StoredResponse, toStored, validatorsOf } from '../response/stored.js';
import type { Kept, Load } from './load.js';
import { EntryReply } from './reply.js';
import type { Found } from './variants.js';
import type { Visit } from './visit.js';

/** Takes the handler's headers off the response, and puts those of an entry in their place. */
export type Substitute = () => Reply;

/** The two cases in which the client of a miss gets the stale entry: the handler confirms it, or fails. */
export class Substitutes {
  /** The stale response whose validators the handler was given. */
  private readonly revalidating: StoredResponse | undefined;
  private undoSwap: (() => void) | undefined;

  /** The handler does not see the client's validators, so that it gives a body to store. */
  constructor(
    private readonly visit: Visit,
    private readonly load: Load,
    private readonly watch: HeaderWatch,
    private readonly forward: Forward,
  ) {
    const { req } = visit.exchange;
    const stale = visit.route.byHeaders ? load.stale : undefined;
    this.revalidating = stale;
    if (stale || isConditional(req.headers)) this.undoSwap = swapValidators(req, stale && validatorsOf(stale));
  }

  restoreValidators(): void {
    this.undoSwap?.();
    this.undoSwap = undefined;
  }

  confirmsStale(head: Head): boolean {
    return head.status === 304 && this.revalidating !== undefined;
  }

  find(head: Head, error: unknown): MaybePromise<Substitute | undefined> {
    if (this.confirmsStale(head)) return this.revalidated(freshen(headOf(this.revalidating!), head));
    const stale = this.load.fallBack(head.status, error);
    return andThen(stale, (found) => found && this.from(found, servedOnError(head.status)));
  }

  /** The client did not ask for the handler's 304, and must not get it. */
  private revalidated(head: Head): MaybePromise<Substitute> {
    const { load } = this;
    const content = this.revalidating!;
    load.inheritDependencies();
    const refusal = load.refusal(head);
    const kept = refusal
      ? andThen(load.refuse(refusal, head.status), (): Kept => ({ reason: refusal }))
      : load.keep(head, content);
    return andThen(kept, ({ found, reason }) => {
      const cacheStatus = forwarded(this.forward, reason, true);
      return this.from(found ?? load.staleAs(toStored(head, content, false)), cacheStatus);
    });
  }

  private from(found: Found, cacheStatus: string): MaybePromise<Substitute> {
    const { route, exchange } = this.visit;
    const form = formFor(route, exchange, found.entry.value as StoredResponse);
    return andThen(EntryReply.for(this.visit, found, form), (reply) => () => {
      this.watch.rollBack();
      return reply.applyHeaders(cacheStatus);
    });
  }
}
