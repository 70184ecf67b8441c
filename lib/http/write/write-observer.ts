import { DEFAULT_MAX_BODY_SIZE } from '../../support/limits.js';
import { andThen, type MaybePromise, noop } from '../../support/maybe.js';
import type { EvictRule } from '../declarations/evict-rule.js';
import type { PutRule } from '../declarations/put-rule.js';
import { type Exchange, type Finish, type Observer, type Pending, statusOfError } from '../exchange.js';
import type { Body } from '../protocol/body.js';
import { forwarded, hasCacheStatus, METHOD, setCacheStatus } from '../protocol/cache-status.js';
import { decode } from '../protocol/codings.js';
import { isJson, isLiveStream, textOf } from '../protocol/fields.js';
import { fieldOf, Head } from '../protocol/head.js';
import { stateOf } from '../request-state.js';
import { Allowance } from '../response/allowance.js';
import { parseJson } from '../response/stored.js';
import { type Ending, type Step, Write } from './write.js';

/** Adds a rule to the request's write, and holds the answer until the write has reached the cache. */
export function write(rule: EvictRule | PutRule, exchange: Exchange): Pending {
  const state = stateOf(exchange.req);
  state.recorder?.stepAside();
  const pending = (state.write ??= new Write()) as Write;
  const allowance = new Allowance(rule.core.shared, DEFAULT_MAX_BODY_SIZE);
  return andThen(pending.add(rule, exchange), () => exchange.observe(new WriteObserver(pending, exchange, allowance)));
}

/** Each rule's middleware has one. The innermost sees the answer first, as the handler gave it, and runs all steps. */
class WriteObserver implements Observer {
  /** The steps that ran when a streamed answer began. The handler may write until it ends, so they run again then. */
  private repeat: Step[] = [];
  private gone = false;
  private streamed = 0;

  constructor(
    private readonly write: Write,
    private readonly exchange: Exchange,
    private readonly allowance: Allowance,
  ) {}

  get listening(): boolean {
    return this.repeat.length > 0;
  }

  gathers(bytes: number): boolean {
    const type = this.header('content-type');
    const wanted = this.write.hasPut ? !isLiveStream(type) : this.write.needsResult && isJson(type);
    // With a length, the client has its answer at the last byte and not at the end, so the eviction must precede that.
    return (wanted || bytes < this.declaredLength) && !this.allowance.growTo(bytes);
  }

  whole(getBody: () => Body | undefined): MaybePromise<Finish> {
    const { write, exchange } = this;
    const status = exchange.res.statusCode;
    if (!write.needsResult) return this.settle({ status });
    const type = this.header('content-type');
    const names = ['content-encoding', 'vary'].filter((name) => exchange.res.hasHeader(name));
    const fields = names.map((name) => fieldOf(name, this.header(name)));
    write.takeHeads();
    return andThen(decode(new Head(status, undefined, fields, []), getBody(), DEFAULT_MAX_BODY_SIZE), (content) => {
      const result = (): unknown => parseJson(type, content.body) ?? stateOf(exchange.req).result;
      const storable = !this.gone && (content.body?.length ?? 0) <= DEFAULT_MAX_BODY_SIZE;
      return this.settle({ status, result, content: storable ? content : undefined });
    });
  }

  failed(error: unknown): MaybePromise<Finish> {
    return this.settle({ status: statusOfError(error) });
  }

  open(): MaybePromise<Finish> {
    return this.settle({ status: this.exchange.res.statusCode }, true);
  }

  /** For an answer with a length that was too large to hold, or was flushed. */
  chunk({ length }: Buffer): void {
    this.streamed += length;
    if (this.streamed === this.declaredLength) void this.end();
  }

  end(): Pending {
    return andThen(this.write.run(this.repeat, this.exchange, { status: this.exchange.res.statusCode }), noop);
  }

  /** The handler may have committed already and never answer, so what can be named is evicted at once. */
  abort(): Pending {
    this.gone = true;
    this.allowance.release();
    this.write.takeHeads();
    return andThen(this.write.run([...this.repeat, ...this.write.steps], this.exchange, { status: undefined }), noop);
  }

  private settle(ending: Ending, streaming = false): MaybePromise<Finish> {
    const { write, exchange } = this;
    this.allowance.release();
    write.takeHeads();
    return andThen(write.settle(exchange, ending), (ran) => {
      if (streaming) this.repeat = ran;
      return () => {
        const { outcome } = write;
        if (!hasCacheStatus(exchange.res)) {
          setCacheStatus(exchange.res, outcome === undefined ? METHOD : forwarded('method', outcome ?? undefined));
        }
        return undefined;
      };
    });
  }

  private get declaredLength(): number {
    return Number(this.header('content-length'));
  }

  private header(name: string): string {
    return textOf(this.exchange.res.getHeader(name));
  }
}
