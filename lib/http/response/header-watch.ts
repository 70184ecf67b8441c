import type { OutgoingHttpHeader, ServerResponse } from 'node:http';
import { type HeaderValue, textOf } from '../protocol/fields.js';
import { addVary, type Field, ResponseHeaders, rawNames, statusMessageOf } from '../protocol/response-headers.js';

/** Headers that the frameworks, compression and the cache itself set on the way out, whatever the handler has done. */
const ROUTINE_HEADERS = ['content-length', 'content-encoding', 'transfer-encoding', 'cache-status', 'vary'];
/** Express adds these to a body that has none. */
const DEFAULTED_HEADERS = ['content-type', 'etag'];

/** The headers of a response at one moment. */
export class HeaderSnapshot {
  /** By lower-case name. */
  readonly values = new Map<string, OutgoingHttpHeader>();

  constructor(private readonly res: ServerResponse) {
    for (const name of res.getHeaderNames()) {
      const value = res.getHeader(name)!;
      this.values.set(name, Array.isArray(value) ? [...value] : value);
    }
  }

  /** Whether middleware has set or removed a header since. */
  hasNewHeaders(): boolean {
    const { fields, removed } = this.changes();
    const isNew = (name: string, value?: Field['value']): boolean => {
      if (ROUTINE_HEADERS.includes(name)) return false;
      const before = this.values.get(name);
      // Express also adds a charset to a type that has none.
      return !DEFAULTED_HEADERS.includes(name) || (before !== undefined && !textOf(value).startsWith(textOf(before)));
    };
    return fields.some(({ lowerName, value }) => isNew(lowerName, value)) || removed.some((name) => isNew(name));
  }

  /** What has been set or removed since. A name in `touched` counts even with the value that it had. */
  changes(touched?: ReadonlySet<string>): ResponseHeaders {
    const { res, values } = this;
    const fields: Field[] = [];
    for (const name of rawNames(res)) {
      const lowerName = name.toLowerCase();
      const value = res.getHeader(lowerName)!;
      const before = values.get(lowerName);
      if (before !== undefined && textOf(before) === textOf(value) && !touched?.has(lowerName)) continue;
      const added = before === undefined ? undefined : addedTo(before, value);
      const own = added ?? (Array.isArray(value) ? value.map(String) : String(value));
      fields.push({ name, lowerName, value: own, appended: !!added });
    }
    const removed: string[] = [];
    for (const name of values.keys()) if (!res.hasHeader(name)) removed.push(name);
    return new ResponseHeaders(res.statusCode, statusMessageOf(res), fields, removed);
  }
}

/** Tells what the handler and inner middleware set from what was on the response before. */
export class HeaderWatch {
  private readonly outer: HeaderSnapshot;
  private readonly outerVary: string;
  private touched: Set<string> | undefined;
  private final: ResponseHeaders | undefined;

  constructor(private readonly res: ServerResponse) {
    // Set aside, or a handler's own `Vary: Origin` beside that of a CORS middleware would not show.
    this.outerVary = textOf(res.getHeader('vary'));
    if (this.outerVary) res.removeHeader('vary');
    this.outer = new HeaderSnapshot(res);
    const { values } = this.outer;
    if (values.size > Number(values.has('x-powered-by'))) this.watchWrites();
  }

  read(): ResponseHeaders {
    return this.outer.changes(this.touched);
  }

  /** The headers as they are at the first call, which also merges the outer `Vary` back in. */
  stop(): ResponseHeaders {
    if (this.final) return this.final;
    this.final = this.read();
    if (this.outerVary && !this.res.headersSent) {
      const inner = textOf(this.res.getHeader('vary'));
      this.res.setHeader('Vary', this.outerVary);
      if (inner) addVary(this.res, inner);
    }
    return this.final;
  }

  amend(later: ResponseHeaders): void {
    this.final = this.stop().amended(later);
  }

  /** Takes away all that the handler has set. */
  rollBack(): void {
    const { res } = this;
    const outer = this.outer.values;
    for (const name of res.getHeaderNames()) if (!outer.has(name)) res.removeHeader(name);
    for (const [name, value] of outer) if (res.getHeader(name) !== value) res.setHeader(name, value);
    if (this.outerVary) res.setHeader('Vary', this.outerVary);
    if (statusMessageOf(res)) res.statusMessage = '';
    // Removing a Date header also tells Node not to send its own.
    res.sendDate = true;
  }

  /** A handler that sets the very value that is already there, such as `no-store`, has still said it. */
  private watchWrites(): void {
    const { res } = this;
    const touched = new Set<string>();
    this.touched = touched;
    const { setHeader } = res;
    const watched: typeof setHeader = (name, value) => {
      touched.add(String(name).toLowerCase());
      return setHeader.call(res, name, value);
    };
    res.setHeader = watched;
  }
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
