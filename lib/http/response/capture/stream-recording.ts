import { Buffer } from 'node:buffer';
import type { Answer, Given, Writing } from '../../answer.js';
import type { Body } from '../../protocol/body.js';

/** The parts of a streamed answer, while they flow to the client. */
export class StreamRecording {
  length = 0;
  private readonly chunks: Buffer[] = [];

  constructor(
    readonly writing: Writing,
    readonly given: Given | undefined,
    /** The status that the client was sent. */
    readonly status: number,
    readonly cancelTimer: () => void,
  ) {}

  add(chunk: Body): void {
    // A copy, since the writer may reuse its buffer.
    const bytes = Buffer.from(chunk);
    this.chunks.push(bytes);
    this.length += bytes.length;
  }

  toAnswer(): Answer {
    return { body: Buffer.concat(this.chunks), writing: this.writing, given: this.given, fate: 'same' };
  }
}
