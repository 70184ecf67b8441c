import type { ServerResponse } from 'node:http';
import type { ResponseHeaders } from '../../lib/http/protocol/response-headers.js';
import { HeaderSnapshot } from '../../lib/http/response/header-watch.js';

/** Headers that describe a stream or who may have it, and that a handler is likely to learn only with its first bytes. */
const TELLING_HEADERS = [
  ...['content-type', 'content-disposition', 'content-language', 'content-range', 'location'],
  ...['cache-control', 'expires', 'etag', 'last-modified'],
];

/**
 * Koa sends the headers of a stream with its first byte, so the handler may go on setting headers after it has returned.
 * From when Koa pipes the stream, outer middleware has ended and they are the handler's.
 */
export class LateHeaders {
  private readonly atReturn: HeaderSnapshot;
  private atPipe: HeaderSnapshot | undefined;
  private statusAtPipe = 0;
  /** Whether the handler's callbacks have had a chance to run while outer middleware did. */
  private hasYielded = false;
  private unclaimed = false;

  constructor(res: ServerResponse) {
    this.atReturn = new HeaderSnapshot(res);
    process.nextTick(() => (this.hasYielded = true));
    res.once('pipe', () => {
      this.unclaimed = this.hasUnclaimedChange();
      this.atPipe = new HeaderSnapshot(res);
      this.statusAtPipe = res.statusCode;
    });
  }

  /** Whether a header that matters was set at a time when either the handler or outer middleware could have. */
  get isUnclear(): boolean {
    return this.atPipe ? this.unclaimed : this.hasUnclaimedChange();
  }

  /** What the handler has changed since the pipe, if anything. */
  changes(): ResponseHeaders | undefined {
    const later = this.atPipe?.changes();
    const isChanged =
      later && (later.fields.length > 0 || later.removed.length > 0 || later.status !== this.statusAtPipe);
    return isChanged ? later : undefined;
  }

  private hasUnclaimedChange(): boolean {
    return (
      this.hasYielded && this.atReturn.changes().fields.some(({ lowerName }) => TELLING_HEADERS.includes(lowerName))
    );
  }
}
