import { channel } from 'node:diagnostics_channel';
import { causedBy, KeepfreshError, show, suggest } from '../../support/errors.js';
import { isPromise, type MaybePromise } from '../../support/maybe.js';
import { badOption } from '../../support/options.js';
import type { Reason } from '../../support/result.js';
import type { MismatchEvent } from '../../verify/mismatch.js';

export interface ReadEvent {
  readonly cache: string;
  /** Absent when the read never got as far as a key. */
  readonly key: string | undefined;
  /** Such as `'GET /persons/:id'`. Absent for values and functions. */
  readonly route: string | undefined;
}

export interface HitEvent extends ReadEvent {
  readonly stale: boolean;
}

export interface BypassEvent extends ReadEvent {
  readonly reason: Reason;
}

export interface LoadEvent extends ReadEvent {
  readonly milliseconds: number;
  /** Why the result was not stored. Absent if it was. */
  readonly reason: Reason | undefined;
}

export interface EvictEvent {
  readonly cache: string;
  /** The write: a route such as `'PUT /persons/:id'`, a function, or a cache method. */
  readonly source: string;
  readonly keys: readonly string[];
  readonly tags: readonly string[];
  readonly paths: readonly string[];
  /** Keys that a put replaced. */
  readonly puts: readonly string[];
  readonly all: boolean;
}

export interface InvalidateEvent {
  /** A write that a watcher has seen, or a call of `manager.changed()`. */
  readonly source: 'database' | 'manager.changed()';
  /** Such as `'table:posts'`. Only the entries that read the changed rows are invalidated, where those are known. */
  readonly dependencies: readonly string[];
}

export interface CacheEvents {
  hit: HitEvent;
  miss: ReadEvent;
  /** A read was served by another's load. */
  collapse: ReadEvent;
  bypass: BypassEvent;
  load: LoadEvent;
  evict: EvictEvent;
  /** Tracking has invalidated the entries that depend on something. */
  invalidate: InvalidateEvent;
  /** `verify` has found a difference. With no listener it is a warning. */
  mismatch: MismatchEvent;
  error: KeepfreshError;
}

/** A message on the diagnostics channel `'keepfresh'`. */
export type ChannelMessage = { [E in Published]: { type: E; event: CacheEvents[E] } }[Published];
/** Subscribers rely on each event but `error` having a cache. */
type Published = Exclude<keyof CacheEvents, 'invalidate'>;

type Listener = (event: never) => unknown;

const EVENT_NAMES: readonly string[] = [
  'hit',
  'miss',
  'collapse',
  'bypass',
  'load',
  'evict',
  'invalidate',
  'mismatch',
  'error',
];
const MAX_REMEMBERED = 1000;

/** One manager's events: to its listeners, the diagnostics channel and the debug log. */
export class Events {
  private readonly channel = channel('keepfresh');
  private readonly debug = wantsDebug(process.env.DEBUG ?? '');
  private readonly listeners: Record<string, readonly Listener[]> = Object.fromEntries(
    EVENT_NAMES.map((name) => [name, []]),
  );
  private readonly said = new Set<string>();
  private readonly warnedOf = new Set<string>();

  /** Callers ask first, so that an event nobody hears is never built. */
  heard(type: keyof CacheEvents): boolean {
    return this.listeners[type]!.length > 0 || this.channel.hasSubscribers || this.debug;
  }

  on(type: string, listener: Listener): void {
    if (!EVENT_NAMES.includes(type)) {
      const advice = suggest(String(type), EVENT_NAMES);
      throw new KeepfreshError('KEEPFRESH_BAD_OPTION', `a manager has no event ${show(type)}. ${advice}`);
    }
    if (typeof listener !== 'function') throw badOption(`the listener for "${type}"`, listener, 'a function');
    this.listeners[type] = [...this.listeners[type]!, listener];
  }

  off(type: string, listener: Listener): void {
    if (EVENT_NAMES.includes(type)) this.listeners[type] = this.listeners[type]!.filter((known) => known !== listener);
  }

  emit<E extends keyof CacheEvents>(type: E, event: CacheEvents[E]): void {
    if (this.channel.hasSubscribers && type !== 'invalidate') this.channel.publish({ type, event });
    if (this.debug) {
      process.stderr.write(`keepfresh ${type} ${event instanceof Error ? event.message : JSON.stringify(event)}\n`);
    }
    const failed = (error: unknown): void =>
      this.warn(causedBy('KEEPFRESH_CALLBACK_FAILED', `a listener for "${type}" threw`, error));
    for (const listener of this.listeners[type]!) {
      try {
        const returned = listener(event as never) as MaybePromise<void>;
        if (isPromise(returned)) returned.catch(failed);
      } catch (error) {
        failed(error);
      }
    }
  }

  /** With no listener there is one warning for each `topic`. */
  report(error: KeepfreshError, topic: string = error.code): void {
    this.emit('error', error);
    if (this.listeners.error!.length === 0) this.warn(error, topic);
  }

  /** With no listener, each different finding is a warning. */
  mismatch(event: MismatchEvent, text: string): void {
    this.emit('mismatch', event);
    if (this.listeners.mismatch!.length > 0 || this.warnedOf.size >= MAX_REMEMBERED || this.warnedOf.has(text)) return;
    this.warnedOf.add(text);
    emitWarning(new KeepfreshError('KEEPFRESH_MISMATCH', text));
  }

  /** Reports a mistake that every request would repeat, once for its `origin`. */
  reportOnce(origin: string, toError: () => KeepfreshError, topic?: string): void {
    if (this.said.size < MAX_REMEMBERED && this.isNew(`origin ${origin}`)) this.report(toError(), topic);
  }

  private warn(error: KeepfreshError, topic: string = error.code): void {
    if (this.isNew(topic)) emitWarning(error);
  }

  private isNew(topic: string): boolean {
    return !this.said.has(topic) && Boolean(this.said.add(topic));
  }
}

function emitWarning({ code, message }: KeepfreshError): void {
  process.emitWarning(message, { type: 'KeepfreshWarning', code });
}

function wantsDebug(setting: string): boolean {
  const names = setting.split(/[\s,]+/);
  const matches = (name: string): boolean => /^(\*|keepfresh(:?\*)?)$/.test(name);
  return names.some(matches) && !names.some((name) => name[0] === '-' && matches(name.slice(1)));
}
