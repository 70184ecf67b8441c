import { Buffer } from 'node:buffer';
import type { ServerResponse } from 'node:http';
import vary from 'vary';
import type { Body } from './body.js';
import { type Directives, hasNoBody, isToken, parseCacheControl, textOf } from './fields.js';

export interface Field {
  /** As the handler spelled it. */
  readonly name: string;
  readonly lowerName: string;
  readonly value: string | readonly string[];
  /** The handler added this to a value from outer middleware. */
  readonly appended: boolean;
}

/** The status and headers of a response, without what outer middleware has set. */
export class ResponseHeaders {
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
    this.parsed ??= parseCacheControl(this.get('cache-control'));
    return this.parsed;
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

  /** These headers, with the changes that were made to them later. */
  amended(later: ResponseHeaders): ResponseHeaders {
    const kept = this.fields.filter(({ lowerName }) => !later.has(lowerName) && !later.removed.includes(lowerName));
    const fields = later.fields.map((field) => {
      const earlier = field.appended ? this.find(field.lowerName) : undefined;
      return earlier ? { ...earlier, value: [earlier.value, field.value].flat() } : field;
    });
    return new ResponseHeaders(later.status, later.message, [...kept, ...fields], [...this.removed, ...later.removed]);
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

export function rawNames(res: ServerResponse): string[] {
  return (res as { getRawHeaderNames?(): string[] }).getRawHeaderNames?.() ?? res.getHeaderNames();
}

/** HTTP/2 has none, and Node warns of each attempt to read it. */
export function statusMessageOf(res: ServerResponse): string | undefined {
  return 'stream' in res ? undefined : res.statusMessage;
}
