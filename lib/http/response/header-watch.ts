import type { OutgoingHttpHeader, ServerResponse } from 'node:http';
import { type HeaderValue, textOf } from '../protocol/fields.js';
import { addVary, type Field, Head, rawNames, statusMessageOf } from '../protocol/head.js';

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

function addedTo(before: HeaderValue, after: HeaderValue): string | string[] | undefined {
  if (Array.isArray(after)) {
    const kept = [before].flat();
    const extends_ = after.length > kept.length && kept.every((value, index) => String(value) === String(after[index]));
    return extends_ ? after.slice(kept.length).map(String) : undefined;
  }
  const prefix = `${textOf(before)},`;
  return typeof after === 'string' && after.startsWith(prefix) ? after.slice(prefix.length).trim() : undefined;
}
