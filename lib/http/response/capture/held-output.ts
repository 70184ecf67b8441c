import { Buffer } from 'node:buffer';
import type { ServerResponse } from 'node:http';
import type { Writing } from '../../answer.js';
import type { Body } from '../../protocol/body.js';
import type { Writers } from '../../protocol/writers.js';
import { seemEnded, seemSent } from './disguise.js';

/** A call that is yet to be made. */
interface Call {
  readonly name: keyof Writers;
  readonly args: readonly unknown[];
}

/**
 * What may queue up before the writer is asked to wait. Compression middleware moves "drain" listeners to a stream of
 * its own, which emits only after it has been filled, so this must be more than a stream's buffer.
 */
const QUEUE_BYTES = 256 * 1024;

/** What has been written to a response and not yet handed on. Until it is, the response looks as if it had been. */
export class HeldOutput {
  bytes = 0;
  readonly chunks: Body[] = [];
  private readonly calls: Call[] = [];
  /** Once the head is fixed, a later status changes nothing. */
  private readonly status: number;
  private readonly disguises: (() => void)[] = [];

  constructor(private readonly res: ServerResponse) {
    this.status = res.statusCode;
  }

  get ended(): boolean {
    return this.calls.at(-1)?.name === 'end';
  }

  /** Whether the writer is told to wait for "drain". */
  get full(): boolean {
    return this.bytes > QUEUE_BYTES;
  }

  get writing(): Writing {
    const afterHead = this.calls[0]?.name !== 'end';
    const [data, encoding] = this.calls.find(({ name }) => name !== 'writeHead')?.args ?? [];
    const chunked = afterHead && !this.res.hasHeader('content-length');
    const isUtf8 = typeof data === 'string' && (typeof encoding !== 'string' || encoding === 'utf8');
    return { afterHead, asText: isUtf8 && !chunked };
  }

  get endCallback(): (() => void) | undefined {
    return this.ended ? (this.calls.at(-1)!.args.find((arg) => typeof arg === 'function') as () => void) : undefined;
  }

  add(name: keyof Writers, args: readonly unknown[] = [], chunk: Body = ''): void {
    this.calls.push({ name, args });
    if (chunk.length === 0) return;
    this.chunks.push(chunk);
    if (name === 'write') this.bytes += Buffer.byteLength(chunk);
  }

  /** For as long as control is with the application. */
  disguise(): void {
    if (this.disguises.length === 0) this.disguises.push(seemSent(this.res));
    if (this.disguises.length === 1 && this.ended) this.disguises.push(seemEnded(this.res));
  }

  /** For as long as control is with the cache, which may touch the head. */
  reveal(): void {
    while (this.disguises.length > 0) this.disguises.pop()!();
    this.res.statusCode = this.status;
  }

  /** Makes the calls, all but `end`. False if the writer should wait for "drain". */
  replayWrites(writers: Writers): boolean {
    let ready = true;
    for (const { name, args } of this.calls) {
      if (name === 'write') ready = writers.write.apply(this.res, args as unknown[]) !== false;
      else if (name === 'writeHead') writers.writeHead.call(this.res, this.res.statusCode);
      else if (name !== 'end') writers[name]?.call(this.res);
    }
    return ready;
  }

  replayEnd(writers: Writers): void {
    writers.end.apply(this.res, this.calls.at(-1)!.args as unknown[]);
  }
}
