import type { Draft } from '../../cache/draft.js';
import type { Reason } from '../../cache/events.js';
import { makeEntry } from '../../cache/lifetime.js';
import { urlKey } from '../../keys/key.js';
import { Unnamed } from '../../keys/namer.js';
import type { Entry, Ticket } from '../../stores/contract.js';
import type { PutRule } from '../declarations/put-rule.js';
import type { Exchange } from '../exchange.js';
import { hasNoBody } from '../protocol/fields.js';
import { Head } from '../protocol/head.js';
import type { Context } from '../request/context.js';
import { tagOfPath } from '../request/path-tags.js';
import { putVariantOf, variantOfHost } from '../request/target.js';
import { HeaderWatch } from '../response/header-watch.js';
import { type Content, sizeOf, toStored, variantHeaders } from '../response/stored.js';

/** A `put` on one request. */
export class PutStep {
  ticket: Ticket | undefined;
  /** Why it evicted instead. */
  reason: Reason | undefined;
  private readonly watch: HeaderWatch;
  private readonly scope: string | undefined;
  private readonly session: string | undefined;
  private head: Head | undefined;

  constructor(
    readonly rule: PutRule,
    readonly context: Context,
    private readonly exchange: Exchange,
  ) {
    const { core, audience, condition } = rule;
    this.watch = new HeaderWatch(exchange.res);
    this.scope = audience.partOf(exchange, context, core);
    this.session = audience.sessionOf(exchange);
    if (this.scope === undefined) this.reason = audience.exclusion;
    else if (condition && !core.attempt('condition', () => condition(context), false)) this.reason = 'condition';
  }

  takeHead(): void {
    this.head ??= this.watch.stop();
  }

  /** Without `content` it evicts. If the write is `unfinished`, a key that cannot be named yet is left for later. */
  addTo(draft: Draft, content: Content | undefined, unfinished: boolean): void {
    const { rule, context } = this;
    const names = rule.key ? rule.key.names(context) : [urlKey(context.path)];
    if (names instanceof Unnamed && unfinished) return;
    const key = rule.core.named(names)?.[0];
    const entry = this.reason ?? (key === undefined ? 'key' : this.entryFor(content));
    this.reason = typeof entry === 'string' ? entry : undefined;
    if (key === undefined) draft.evictAll();
    else draft.put(key, putVariantOf(variantOfHost(this.exchange.hostname), this.scope ?? ''), entry);
    // Other spellings of the path are keys of their own.
    if (!rule.key) draft.evictTags([tagOfPath(context.path)]);
  }

  private entryFor(content: Content | undefined): Entry | Reason {
    const { rule, context, ticket } = this;
    const { core, unless } = rule;
    const head = this.head!;
    if (!ticket) return 'store-error';
    if (head.status >= 300 || head.status === 206) return 'status';
    const unshareable = rule.audience.refusal(this.exchange, head, this.session);
    if (unshareable) return unshareable;
    if (!content?.body?.length || hasNoBody(head.status)) return 'empty';
    if (!content.decoded && head.contradicts(content.body)) return 'incomplete';
    if (unless && core.attempt('unless', () => unless(context), true)) return 'unless';
    const tags = core.checkTags(rule.tags.names(context));
    if (typeof tags === 'string') return tags;
    const ttl = core.ttlOf({ ttl: rule.ttl ?? core.settings.life.ttl }, () => context.result);
    if (ttl === undefined) return 'lifetime';

    const fields = head.fields.filter(({ lowerName }) => lowerName !== 'location');
    const stored = toStored(new Head(200, undefined, fields, head.removed), content, true);
    if (variantHeaders(stored, true).length > 0) return 'vary';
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
}
