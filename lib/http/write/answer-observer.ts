import type { ServerResponse } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import type { Reason } from '../../cache/monitoring/events.js';
import { exceeds } from '../../support/bytes.js';
import { DEFAULT_MAX_BODY_SIZE } from '../../support/limits.js';
import { andThen, type MaybePromise, noop, orElse } from '../../support/maybe.js';
import { type Answer, type Ending, type Finish, type HandlerObserver, leave } from '../answer.js';
import { type Exchange, statusOfError } from '../exchange.js';
import { decode } from '../protocol/codings.js';
import { isJson, isLiveStream, textOf } from '../protocol/fields.js';
import { fieldOf, Head } from '../protocol/head.js';
import { HANDLER_RESULT } from '../request-state.js';
import { RecordingBudget } from '../response/capture/recording-budget.js';
import { jsonOf } from '../response/content.js';
import { type Content, parseJson } from '../response/stored.js';
import type { Write } from './write.js';

/** Takes a write's answer as the handler gave it. Each declaration has one, and only the innermost acts. */
export class AnswerObserver implements HandlerObserver {
  readonly keepsHidden: boolean;
  readonly onResult: ((value: unknown) => void) | undefined;
  readonly released = noop;
  readonly chunk = noop;
  readonly end = noop;
  private readonly steps: number;
  private readonly needsResult: boolean;
  private readonly hasPut: boolean;
  private readonly budget: RecordingBudget;
  /** Set where the framework has shown these before outer middleware had its turn. */
  private status: number | undefined;
  private json: string | undefined;
  private isBroken = false;

  constructor(
    private readonly write: Write,
    private readonly exchange: Exchange,
    private readonly core: Core,
  ) {
    const { steps, puts } = write;
    this.steps = steps.length;
    this.needsResult = steps.some((step) => step.needsResult);
    this.hasPut = puts.length > 0;
    this.keepsHidden = puts.every((put) => !put.core.settings.store.serializes);
    this.budget = new RecordingBudget(core.shared, DEFAULT_MAX_BODY_SIZE);
    if (this.needsResult && exchange.wrapsResult) this.onResult = this.takeResult.bind(this);
  }

  get active(): boolean {
    return this.steps === this.write.steps.length;
  }

  readonly onEnded = (ending: Ending): void => {
    void orElse(
      () => this.write.ended(ending),
      (error) => this.fault(error),
    );
  };

  headed(): void {
    this.write.takeHeads();
  }

  returned(failure?: { readonly error: unknown }): undefined {
    this.status = failure ? statusOfError(failure.error) : this.exchange.res.statusCode;
    this.write.takeHeads();
    this.answered(() => undefined, 'empty');
  }

  wants(bytes: number): boolean {
    return this.needsResult && !this.budget.growTo(bytes);
  }

  amend(later: Head): void {
    for (const put of this.write.puts) put.watch.amend(later);
  }

  gathers(bytes: number): boolean {
    const type = textOf(this.exchange.res.getHeader('content-type'));
    return (this.hasPut ? !isLiveStream(type) : isJson(type)) && this.wants(bytes);
  }

  whole({ body, leaving, writing, given, flaw }: Answer): MaybePromise<Finish> {
    const { res } = this.exchange;
    this.write.takeHeads();
    this.budget.release();
    if (!this.needsResult) return this.answered(() => undefined, 'empty');
    const type = textOf(res.getHeader('content-type'));
    // Koa's outer middleware has had its turn, so a coding on the response is not that of the handler's value.
    const head = this.write.puts[0]?.watch.stop() ?? (given?.kind === 'json' ? undefined : headOfResponse(res));
    return andThen(head ? decode(head, body, DEFAULT_MAX_BODY_SIZE) : { body }, (decoded) => {
      const result = (): unknown =>
        parseJson(given?.kind === 'json' ? '/json' : type, decoded.body) ?? parseJson(type, leaving);
      const tooLarge = decoded.body !== undefined && exceeds(decoded.body, DEFAULT_MAX_BODY_SIZE);
      let refusal = flaw ?? (tooLarge ? 'too-large' : undefined);
      if (this.isBroken || given?.kind === 'error') refusal ??= 'incomplete';
      return this.answered(result, refusal ?? { ...decoded, writing, given });
    });
  }

  open(): Finish {
    this.write.takeHeads();
    this.budget.release();
    return this.answered(() => undefined, 'stream');
  }

  abort(): void {
    this.isBroken = true;
    this.budget.release();
  }

  fault(error: unknown): void {
    this.abort();
    this.core.reportFault(error);
  }

  private takeResult(value: unknown): void {
    this.json = jsonOf(value);
    for (const put of this.write.puts) put.result?.take(value);
  }

  private answered(parsed: () => unknown, content: Content | Reason): Finish {
    const { req, res } = this.exchange;
    const { json } = this;
    const result = (): unknown => (json === undefined ? parsed() : JSON.parse(json)) ?? HANDLER_RESULT.of(req);
    this.write.answered({ status: this.status ?? res.statusCode, result, content });
    return leave;
  }
}

function headOfResponse(res: ServerResponse): Head {
  const names = ['content-encoding', 'vary'].filter((name) => res.hasHeader(name));
  return new Head(
    res.statusCode,
    undefined,
    names.map((name) => fieldOf(name, textOf(res.getHeader(name)))),
    [],
  );
}
