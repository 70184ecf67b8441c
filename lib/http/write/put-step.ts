import type { Core } from '../../cache/core/core.js';
import { type IfNamingFails, namesOrClear } from '../../cache/core/eviction.js';
import { makeEntry } from '../../cache/options/lifetime.js';
import type { WriteStep } from '../../cache/write.js';
import type { ChangeSet } from '../../cache/writes/change-set.js';
import { urlKey } from '../../keys/key.js';
import { NamesBefore } from '../../keys/names-before.js';
import type { Entry, Ticket } from '../../stores/contract.js';
import { ownText } from '../../support/bytes.js';
import { refuse, type Result } from '../../support/result.js';
import type { PutRule } from '../declarations/put-rule.js';
import type { Exchange } from '../exchange.js';
import { hasNoBody } from '../protocol/fields.js';
import { ResponseHeaders } from '../protocol/response-headers.js';
import type { Client } from '../request/clients.js';
import type { Context } from '../request/context.js';
import { newCookies } from '../request/new-cookies.js';
import { originOf } from '../request/origin.js';
import { tagOfPath } from '../request/path-tags.js';
import { digestOfParts, partsThatCount } from '../request/request-parts.js';
import { RequestWatch } from '../request/request-watch.js';
import { type ClientVariant, clientVariantOf, putVariantOf } from '../request/target.js';
import { textOfContent, ValueCapture } from '../response/content.js';
import { HeaderWatch } from '../response/header-watch.js';
import { laterVary } from '../response/outer-headers.js';
import { echoedCredentials, heldToken } from '../response/request-tokens.js';
import { SharingCheck } from '../response/sharing.js';
import {
  type Content,
  type Mutable,
  sizeOf,
  type StoredResponse,
  toStored,
  variantHeaders,
} from '../response/stored.js';

/** How a request's write has ended, as far as is known. */
export interface RouteOutcome {
  readonly succeeded: boolean;
  /** It has failed with a 5xx, which may have come after its commit. */
  readonly mayHaveCommitted?: boolean;
  /** What puts store, or why they evict. */
  readonly content: Result<Content>;
  readonly ifNamingFails: IfNamingFails;
}

/** One `put` or `evict` on one request. */
export interface RouteStep extends WriteStep<RouteOutcome> {
  readonly context: Context;
  readonly needsResult: boolean;
}

/** A `put` on one request. */
export class PutStep implements RouteStep {
  readonly core: Core;
  readonly puts = true;
  readonly needsResult = true;
  /** Set once it has run: its entry, or why it evicted instead. */
  made: Result<{ entry: Entry }> | undefined;
  readonly watch: HeaderWatch;
  /** Present where outer middleware must be given the value on each hit. */
  readonly value: ValueCapture | undefined;
  private readonly requestWatch: RequestWatch | undefined;
  private readonly exchange: Exchange;
  private readonly keys: NamesBefore<Context> | undefined;
  private readonly tags: NamesBefore<Context>;
  private readonly place: Result<{ variant: string; clientVariant: ClientVariant; sharing: SharingCheck }>;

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
    if (exchange.wrapped) this.value = new ValueCapture(rule.core, this.watch, false, () => 'put()');
    if (this.place.ok && rule.clients.autoVary) this.requestWatch = RequestWatch.start(exchange);
  }

  addTo(changes: ChangeSet, { succeeded, mayHaveCommitted, content, ifNamingFails }: RouteOutcome): void {
    this.requestWatch?.stop();
    if (!succeeded && !mayHaveCommitted) return;
    const { core, context, place } = this;
    const named = this.keys?.all(context) ?? [urlKey(context.path)];
    const keys = namesOrClear(named, changes, core, succeeded ? ifNamingFails : 'clear');
    // With two, the handler has changed what names the key, and either may be the one that readers use.
    this.made = keys.length === 1 ? this.entryFor(content, changes.ticket) : refuse('key');
    for (const key of keys) changes.put(key, place.ok ? place.variant : '', this.made);
    // Other spellings of the path are keys of their own.
    if (!this.keys) changes.evictTags([tagOfPath(context.path)]);
  }

  private findPlace(): PutStep['place'] {
    const { core, clients, condition } = this.rule;
    const { context } = this;
    const clientVariant = clientVariantOf(clients, context);
    if (!clientVariant.ok) return clientVariant;
    if (condition && !core.attempt('condition', () => condition(context), false)) return refuse('condition');
    const variant = putVariantOf(originOf(this.exchange), clientVariant);
    return { ok: true, variant, clientVariant, sharing: new SharingCheck(clients, clientVariant.client, context) };
  }

  private entryFor(leaving: Result<Content>, ticket: Ticket | undefined): Result<{ entry: Entry }> {
    const { rule, core, context } = this;
    const { unless } = rule;
    const response = this.responseFor(leaving);
    if (!response.ok) return response;
    if (!ticket) return refuse(core.whyUnavailable);
    if (unless && core.attempt('unless', () => unless(context), true)) return refuse('unless');
    const checked = core.checkTags(this.tags.all(context));
    if (!checked.ok) return checked;
    const ttl = core.ttlOf({ ttl: rule.ttl ?? core.settings.life.ttl }, () => context.result);
    if (ttl === undefined) return refuse('lifetime');

    const { stored } = response;
    if (rule.ttl !== undefined) stored.ttl = ttl;
    const times = { since: ticket.position, storedAt: core.clock.now(), ttl, grace: 0, tti: 0 };
    return { ok: true, entry: makeEntry({ value: stored, size: sizeOf(stored), tags: checked.tags, ...times }) };
  }

  /** The response as the GET would give it, or why others may not get it. */
  private responseFor(leaving: Result<Content>): Result<{ stored: Mutable<StoredResponse> }> {
    const { place, exchange } = this;
    if (!place.ok) return place;
    const sent = this.watch.stop();
    if (!describesResource(sent.status)) return refuse('status');
    const unshareable = place.sharing.whyNotShareable(sent);
    if (unshareable) return refuse(unshareable);
    if (!leaving.ok) return leaving;
    if (!leaving.body?.length || hasNoBody(sent.status)) return refuse('empty');
    if (!leaving.decoded && sent.contradicts(leaving.body)) return refuse('incomplete');

    const kept = this.value?.toContent(leaving.body) ?? { ok: true, headers: sent, content: leaving };
    if (!kept.ok) return kept;
    const { headers, content } = kept;
    if (!describesResource(headers.status)) return refuse('status');
    const token = heldToken(exchange, headers, () => textOfContent(content));
    if (token) return refuse(token);
    if (newCookies(exchange, this.rule.clients).length > 0) return refuse('set-cookie');
    if (this.requestWatch?.hasReadAll) return refuse('reads-all-headers');
    const fields = headers.fields.filter(({ lowerName }) => lowerName !== 'location');
    const stored = toStored(new ResponseHeaders(200, undefined, fields, headers.removed), content, true);
    if (exchange.wrapped) stored.wrapped = true;
    stored.path = ownText(this.context.path);
    stored.putRead = this.partsRead(place.clientVariant.client, headers, content);
    const varies =
      variantHeaders(stored, true).length > 0 || laterVary(exchange, place.clientVariant, headers).length > 0;
    return varies ? refuse('vary') : { ok: true, stored };
  }

  /** What a reader must have in common with this request. A GET has no body, so its type and encoding do not count. */
  private partsRead(client: Client, response: ResponseHeaders, content: Content): StoredResponse['putRead'] {
    const { requestWatch: watch, exchange } = this;
    const { clients } = this.rule;
    const headers = watch?.headers ?? exchange.req.headers;
    const read = watch
      ? partsThatCount(watch, clients, client).filter((name) => !/^content-(type|encoding)$/.test(name))
      : [];
    const parts = [
      ...new Set([...read, ...echoedCredentials(headers, clients.credentials, response, () => textOfContent(content))]),
    ];
    return parts.length === 0 ? undefined : { parts, digest: digestOfParts(parts, headers, exchange) };
  }
}

/** A 202 says that the write has yet to happen, and its body is a receipt. */
export function describesResource(status: number): boolean {
  return status < 300 && status !== 202 && status !== 206;
}
