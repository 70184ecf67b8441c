import type { Core } from '../../cache/core/core.js';
import { namesOrClear } from '../../cache/core/eviction.js';
import type { Reason } from '../../cache/monitoring/events.js';
import { makeEntry } from '../../cache/options/lifetime.js';
import type { Draft } from '../../cache/writes/draft.js';
import { urlKey } from '../../keys/key.js';
import { NamesBefore } from '../../keys/names-before.js';
import type { Entry, Ticket } from '../../stores/contract.js';
import type { PutRule } from '../declarations/put-rule.js';
import type { Exchange } from '../exchange.js';
import { hasNoBody } from '../protocol/fields.js';
import { Head } from '../protocol/head.js';
import type { Context } from '../request/context.js';
import { originOf } from '../request/origin.js';
import { tagOfPath } from '../request/path-tags.js';
import { putVariantOf, type Viewpoint, viewpointOf } from '../request/target.js';
import { HeaderWatch } from '../response/capture/header-watch.js';
import { ResultCapture, textOfContent } from '../response/content.js';
import { laterVary, newCookies } from '../response/outer-headers.js';
import { heldToken } from '../response/request-tokens.js';
import { SharingCheck } from '../response/sharing.js';
import {
  type Content,
  type Draftable,
  sizeOf,
  type StoredResponse,
  toStored,
  variantHeaders,
} from '../response/stored.js';
import type { Round, Step } from './step.js';

/** A `put` on one request. */
export class PutStep implements Step {
  readonly core: Core;
  readonly needsResult = true;
  ticket: Ticket | undefined;
  /** Set once it has run: why it evicted instead, if it did. */
  outcome: { readonly reason: Reason | undefined } | undefined;
  readonly watch: HeaderWatch;
  /** Present where outer middleware must be given the value on each hit. */
  readonly result: ResultCapture | undefined;
  private readonly exchange: Exchange;
  private readonly keys: NamesBefore<Context> | undefined;
  private readonly tags: NamesBefore<Context>;
  /** Where the answer would go, or why it has no place. */
  private readonly place:
    { readonly variant: string; readonly viewpoint: Viewpoint; readonly sharing: SharingCheck } | Reason;

  constructor(
    private readonly rule: PutRule,
    readonly context: Context,
  ) {
    const exchange = context.exchange();
    this.exchange = exchange;
    this.core = rule.core;
    this.keys = rule.key && new NamesBefore(rule.key, context, rule.core.classes);
    this.tags = new NamesBefore(rule.tags, context, rule.core.classes);
    this.place = this.findPlace();
    this.watch = new HeaderWatch(exchange.res);
    if (exchange.wrapsResult) this.result = new ResultCapture(rule.core, this.watch, false, () => 'put()');
  }

  addTo(draft: Draft, { succeeded, content, unnamed }: Round): void {
    if (!succeeded) return;
    const { core, context, place } = this;
    const keys = this.keys ? namesOrClear(this.keys.all(context), draft, core, unnamed) : [urlKey(context.path)];
    // With two, the handler has changed what names the key, and either may be the one that readers use.
    const entry = keys.length === 1 ? this.entryFor(content) : 'key';
    this.outcome = { reason: typeof entry === 'string' ? entry : undefined };
    draft.ticket ??= this.ticket;
    for (const key of keys) draft.put(key, typeof place === 'string' ? '' : place.variant, entry);
    // Other spellings of the path are keys of their own.
    if (!this.keys) draft.evictTags([tagOfPath(context.path)]);
  }

  private findPlace(): PutStep['place'] {
    const { core, audience, condition } = this.rule;
    const { context } = this;
    const viewpoint = viewpointOf(audience, context);
    if (typeof viewpoint === 'string') return viewpoint;
    if (condition && !core.attempt('condition', () => condition(context), false)) return 'condition';
    const variant = putVariantOf(originOf(this.exchange), viewpoint);
    return { variant, viewpoint, sharing: new SharingCheck(audience, viewpoint.asker, context) };
  }

  private entryFor(leaving: Content | Reason): Entry | Reason {
    const { rule, core, context, ticket } = this;
    const { unless } = rule;
    const stored = this.responseFor(leaving);
    if (typeof stored === 'string') return stored;
    if (!ticket) return 'store-error';
    if (unless && core.attempt('unless', () => unless(context), true)) return 'unless';
    const tags = core.checkTags(this.tags.all(context));
    if (typeof tags === 'string') return tags;
    const ttl = core.ttlOf({ ttl: rule.ttl ?? core.settings.life.ttl }, () => context.result);
    if (ttl === undefined) return 'lifetime';

    if (rule.ttl !== undefined) stored.ttl = ttl;
    const storedAt = core.clock.now();
    return makeEntry({
      value: stored,
      size: sizeOf(stored),
      tags,
      since: ticket.position,
      storedAt,
      ttl,
      grace: 0,
      tti: 0,
    });
  }

  /** The answer as the GET would give it, or why others may not get it. */
  private responseFor(leaving: Content | Reason): Draftable<StoredResponse> | Reason {
    const { place, exchange } = this;
    if (typeof place === 'string') return place;
    const sent = this.watch.stop();
    if (!describesResource(sent.status)) return 'status';
    const unshareable = place.sharing.refusal(sent);
    if (unshareable) return unshareable;
    if (typeof leaving === 'string') return leaving;
    if (!leaving.body?.length || hasNoBody(sent.status)) return 'empty';
    if (!leaving.decoded && sent.contradicts(leaving.body)) return 'incomplete';

    const kept = this.result?.outcome(leaving.body) ?? { head: sent, content: leaving };
    if (typeof kept === 'string') return kept;
    const { head, content } = kept;
    const token = heldToken(exchange, head, () => textOfContent(content));
    if (token) return token;
    // A write is not run twice to see whether its answer depends on the new cookie.
    if (newCookies(exchange).length > 0 || (place.sharing.hadSession && !exchange.req.headers.cookie))
      return 'unconfirmed';
    const fields = head.fields.filter(({ lowerName }) => lowerName !== 'location');
    const stored = toStored(new Head(200, undefined, fields, head.removed), content, true);
    return variantHeaders(stored, true).length > 0 || laterVary(exchange, place.viewpoint, head).length > 0
      ? 'vary'
      : stored;
  }
}

/** A 202 says that the write has yet to happen, and its body is a receipt. */
export function describesResource(status: number): boolean {
  return status < 300 && status !== 202 && status !== 206;
}
