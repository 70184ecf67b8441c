import type { Core } from '../cache/core.js';
import type { Draft } from '../cache/draft.js';
import type { Reason } from '../cache/events.js';
import { type Lifetime, makeEntry, parseLifetime } from '../cache/lifetime.js';
import { urlKey } from '../keys/key.js';
import { compileKey, compileTags, type Namer, Unnamed } from '../keys/namer.js';
import type { Entry, Ticket } from '../stores/contract.js';
import { checkNames, optional } from '../support/options.js';
import { ANSWER_ROOTS, type Context } from './context.js';
import type { Exchange } from './exchange.js';
import { hasNoBody } from './fields.js';
import { Head, HeaderWatch } from './head.js';
import type { PutOptions, RouteCacheOptions } from './options.js';
import { Audience } from './privacy.js';
import { variantHeaders } from './shelf.js';
import { type Content, sizeOf, toStored } from './stored.js';
import { putVariantOf } from './target.js';
import { tagOfPath, variantOfHost } from './url.js';

const PLACE = 'put()';

/** One `put` declaration. */
export class PutRule {
  readonly key: Namer<Context> | undefined;
  readonly tags: Namer<Context>;
  readonly audience: Audience;
  readonly ttl: Lifetime['ttl'] | undefined;
  readonly condition: ((context: Context) => boolean) | undefined;
  readonly unless: ((context: Context) => boolean) | undefined;

  constructor(
    readonly core: Core,
    options: PutOptions,
    defaults: RouteCacheOptions,
  ) {
    checkNames(options, ['key', 'tags', 'ttl', 'scope', 'condition', 'unless', 'credentialHeaders'], PLACE);
    const { key } = options;
    this.key =
      key === undefined ? undefined : compileKey<Context>(key, { roots: ANSWER_ROOTS, many: false }, `key of ${PLACE}`);
    this.tags = compileTags<Context>(options.tags, ANSWER_ROOTS, `tags of ${PLACE}`);
    this.audience = new Audience(
      { ...options, credentialHeaders: options.credentialHeaders ?? defaults.credentialHeaders },
      PLACE,
    );
    this.ttl = parseLifetime(options, PLACE).ttl;
    this.condition = optional(options.condition, 'function', `condition of ${PLACE}`);
    this.unless = optional(options.unless, 'function', `unless of ${PLACE}`);
  }
}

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
