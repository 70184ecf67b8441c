import { Buffer } from 'node:buffer';
import type { Stream } from 'node:stream';
import { type Body, toBody } from '../../lib/http/protocol/body.js';

/** Gets a copy of what is read from a stream, by whomever, without reading from it or taking its place. */
export class StreamCopy {
  ended = false;
  /** Absent once they are too many, or have been handed on. */
  private chunks: Buffer[] | undefined = [];
  private bytes = 0;
  private listener: ((chunk: Body) => void) | undefined;

  constructor(source: Stream, mayHold: (bytes: number) => boolean) {
    const { emit } = source;
    // A listener for "data" would start the flow.
    const watched = (event: string | symbol, ...args: unknown[]): boolean => {
      if (event === 'end') this.ended = true;
      else if (event === 'data') this.take(toBody(args[0], undefined), mayHold);
      return emit.call(source, event, ...args);
    };
    source.emit = watched;
  }

  /** All that has been read so far, unless that was too much. */
  get body(): Buffer | undefined {
    return this.chunks && Buffer.concat(this.chunks);
  }

  get overflowed(): boolean {
    return !this.chunks && !this.listener;
  }

  /** Hands on what it holds, and from then on each chunk as it is read. */
  relayTo(listener: (chunk: Body) => void): void {
    if (!this.chunks) return;
    this.chunks.forEach((chunk) => listener(chunk));
    [this.chunks, this.listener] = [undefined, listener];
  }

  private take(chunk: Body | undefined, mayHold: (bytes: number) => boolean): void {
    if (chunk === undefined) this.listener = undefined;
    else if (this.listener) return this.listener(chunk);
    else this.bytes += Buffer.byteLength(chunk);
    if (chunk !== undefined && this.chunks && mayHold(this.bytes)) this.chunks.push(Buffer.from(chunk));
    else this.chunks = undefined;
  }
}
