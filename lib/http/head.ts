import { Buffer } from 'node:buffer';
import type { OutgoingHttpHeader, ServerResponse } from 'node:http';
import vary from 'vary';
import type { Body } from './exchange.js';
import { type Directives, hasNoBody, type HeaderValue, isToken, parseCacheControl, textOf } from './fields.js';
import { statusMessageOf } from './node-response.js';

export interface Field {
  /** As the handler spelled it. */
  readonly name: string;
  readonly lowerName: string;
  readonly value: string | readonly string[];
  /** The handler added this to a value from outer middleware. */
  readonly appended: boolean;
}

/** The status and headers of an answer, without what outer middleware has set. */
export class Head {
  private parsed: Directives | undefined;

  constructor(
    readonly status: number,
    readonly message: string | undefined,
    /** One for each name. They are few, so a search costs less than a Map. */
    readonly fields: readonly Field[],
    /** Headers of outer middleware that the handler took away. */
    readonly removed: readonly string[],
  ) {}

  has(lowerName: string): boolean {
    return this.find(lowerName) !== undefined;
  }

  get(lowerName: string): string {
    const field = this.find(lowerName);
    return field ? textOf(field.value) : '';
  }

  get cacheControl(): Directives {
    return (this.parsed ??= parseCacheControl(this.get('cache-control')));
  }

  /** `NaN` if the handler declared none. */
  get declaredLength(): number {
    return this.has('content-length') ? Number(this.get('content-length')) : NaN;
  }

  /** Whether the handler declared another length than that of the body which it sent. */
  contradicts(body: Body | undefined): boolean {
    return (
      this.has('content-length') && !hasNoBody(this.status) && this.declaredLength !== Buffer.byteLength(body ?? '')
    );
  }

  private find(lowerName: string): Field | undefined {
    for (const field of this.fields) if (field.lowerName === lowerName) return field;
    return undefined;
  }
}

export function fieldOf(name: string, value: Field['value'], appended = false): Field {
  return { name, lowerName: name.toLowerCase(), value, appended };
}

export function addVary(res: ServerResponse, field: string): void {
  if (!res.hasHeader('vary')) return void res.setHeader('Vary', field);
  const names = field.split(',').map((name) => name.trim());
  vary(res, names.filter(isToken));
}

/** Tells what the handler and inner middleware set from what was on the response before. */
export class HeaderWatch {
  /** By lower-case name. */
  private readonly outer: Map<string, OutgoingHttpHeader> | undefined;
  private readonly outerVary: string = '';
  private touched: Set<string> | undefined;
  private stopped = false;

  constructor(private readonly res: ServerResponse) {
    let worthWatching = false;
    for (const name of res.getHeaderNames()) {
      const value = res.getHeader(name)!;
      if (name === 'vary') {
        // Set aside, or a handler's own `Vary: Origin` beside that of a CORS middleware would not show.
        this.outerVary = textOf(value);
        res.removeHeader(name);
      } else {
        (this.outer ??= new Map()).set(name, Array.isArray(value) ? [...value] : value);
        worthWatching ||= name !== 'x-powered-by';
      }
    }
    if (worthWatching) this.watchWrites();
  }

  read(): Head {
    const { res, outer } = this;
    const fields: Field[] = [];
    for (const name of rawNames(res)) {
      const lowerName = name.toLowerCase();
      const value = res.getHeader(lowerName)!;
      const before = outer?.get(lowerName);
      if (before !== undefined && textOf(before) === textOf(value) && !this.touched?.has(lowerName)) continue;
      const added = before === undefined ? undefined : addedTo(before, value);
      fields.push({
        name,
        lowerName,
        value: added ?? (Array.isArray(value) ? value.map(String) : String(value)),
        appended: !!added,
      });
    }
    const removed: string[] = [];
    if (outer) for (const name of outer.keys()) if (!res.hasHeader(name)) removed.push(name);
    return new Head(res.statusCode, statusMessageOf(res), fields, removed);
  }

  /** Reads the head, and merges the outer `Vary` back in. */
  stop(): Head {
    const head = this.read();
    if (!this.stopped && this.outerVary && !this.res.headersSent) {
      const inner = textOf(this.res.getHeader('vary'));
      this.res.setHeader('Vary', this.outerVary);
      if (inner) addVary(this.res, inner);
    }
    this.stopped = true;
    return head;
  }

  /** Takes away all that the handler has set. */
  rollBack(): void {
    const { res, outer } = this;
    for (const name of res.getHeaderNames()) if (!outer?.has(name)) res.removeHeader(name);
    for (const [name, value] of outer ?? []) if (res.getHeader(name) !== value) res.setHeader(name, value);
    if (this.outerVary) res.setHeader('Vary', this.outerVary);
    if (statusMessageOf(res)) res.statusMessage = '';
    // Removing a Date header also tells Node not to send its own.
    res.sendDate = true;
  }

  /** A handler that sets the very value that is already there, such as `no-store`, has still said it. */
  private watchWrites(): void {
    const { res } = this;
    const touched = (this.touched = new Set());
    const { setHeader } = res;
    const watched: typeof setHeader = (name, value) => {
      touched.add(String(name).toLowerCase());
      return setHeader.call(res, name, value);
    };
    res.setHeader = watched;
  }
}

export function rawNames(res: ServerResponse): string[] {
  return (res as { getRawHeaderNames?(): string[] }).getRawHeaderNames?.() ?? res.getHeaderNames();
}

function addedTo(before: HeaderValue, after: HeaderValue): string | string[] | undefined {
  if (Array.isArray(after)) {
    const kept = [before].flat();
    const extends_ = after.length > kept.length && kept.every((value, index) => String(value) === String(after[index]));
    return extends_ ? after.slice(kept.length).map(String) : undefined;
  }
  const prefix = `${textOf(before)},`;
  return typeof after === 'string' && after.startsWith(prefix) ? after.slice(prefix.length).trim() : undefined;
}
