import type { ServerResponse } from 'node:http';
import type { Core } from '../../cache/core/core.js';
import { exceeds } from '../../support/bytes.js';
import { DEFAULT_MAX_BODY_SIZE } from '../../support/limits.js';
import { andThen, type MaybePromise, noop } from '../../support/maybe.js';
import { refuse, type Result } from '../../support/result.js';
import { type Exchange, statusOfError } from '../exchange.js';
import type { Body } from '../protocol/body.js';
import { decode } from '../protocol/encodings.js';
import { isJson, isLiveStream, textOf } from '../protocol/fields.js';
import { fieldOf, ResponseHeaders } from '../protocol/response-headers.js';
import type { CapturedResponse, Ending, HandlerRecorder, Returned, SentValue } from '../recording.js';
import { HANDLER_RESULT } from '../request-state.js';
import { textOfSent } from '../response/content.js';
import { RecordingBudget } from '../response/recording-budget.js';
import { type Content, parseJson } from '../response/stored.js';
import type { PutStep, RouteStep } from './put-step.js';

/** The handler's own response to a write, before outer middleware has had its turn. */
export interface HandlerResponse {
  readonly status: number;
  readonly result: () => unknown;
  readonly isWhole: boolean;
  /** What a put stores, or why it may not. */
  readonly content: Result<Content>;
}

/** What the recorder needs of the write. */
export interface RecordedWrite {
  readonly steps: readonly RouteStep[];
  readonly puts: readonly PutStep[];
  takeHeaders(): void;
  responded(response: HandlerResponse): void;
  ended(ending: Ending): void;
}

/** Captures a write's response as the handler gave it, for puts and for templates that name the result. */
export class WriteRecorder implements HandlerRecorder {
  active = true;
  readonly keepsHidden: boolean;
  readonly onValue: ((sent: SentValue) => void) | undefined;
  private readonly needsResult: boolean;
  private readonly budget: RecordingBudget;
  /** Set where the framework has shown these before outer middleware had its turn. */
  private status: number | undefined;
  private json: Body | undefined;
  private isBroken = false;

  constructor(
    private readonly write: RecordedWrite,
    private readonly exchange: Exchange,
    private readonly core: Core,
  ) {
    this.needsResult = write.steps.some((step) => step.needsResult);
    this.keepsHidden = write.puts.every((put) => !put.core.store.serializes);
    this.budget = new RecordingBudget(core.shared, DEFAULT_MAX_BODY_SIZE);
    if (this.needsResult && exchange.wrapped) this.onValue = this.takeValue.bind(this);
  }

  readonly onEnded = (ending: Ending): void => this.write.ended(ending);

  headersFixed(): void {
    this.write.takeHeaders();
  }

  returned({ failure, isWhole }: Returned): undefined {
    this.status = failure ? statusOfError(failure.error) : this.exchange.res.statusCode;
    this.responded(isWhole, refuse('empty'));
  }

  wants(bytes: number): boolean {
    return this.needsResult && !this.budget.growTo(bytes);
  }

  amend(later: ResponseHeaders): void {
    for (const put of this.write.puts) put.watch.amend(later);
  }

  gathers(bytes: number): boolean {
    const type = textOf(this.exchange.res.getHeader('content-type'));
    return (this.write.puts.length > 0 ? !isLiveStream(type) : isJson(type)) && this.wants(bytes);
  }

  whole({ body, leaving, writing, given, refusal }: CapturedResponse): MaybePromise<undefined> {
    const { res } = this.exchange;
    this.status ??= res.statusCode;
    this.responded(true, refuse('empty'));
    if (!this.needsResult) return undefined;
    const type = textOf(res.getHeader('content-type'));
    // Koa's outer middleware has had its turn, so an encoding on the response is not that of the handler's value.
    const headers = this.write.puts[0]?.watch.stop() ?? (given?.kind === 'json' ? undefined : encodingHeaders(res));
    return andThen(headers ? decode(headers, body, DEFAULT_MAX_BODY_SIZE) : { body }, (decoded) => {
      const result = (): unknown =>
        parseJson(given?.kind === 'json' ? '/json' : type, decoded.body) ?? parseJson(type, leaving);
      const isTooLarge = decoded.body !== undefined && exceeds(decoded.body, DEFAULT_MAX_BODY_SIZE);
      let reason = refusal ?? (isTooLarge ? 'too-large' : undefined);
      if (this.isBroken || given?.kind === 'error') reason ??= 'incomplete';
      // How this handler wrote its response says nothing about the route that reads the put.
      const content = { ...decoded, writing, given: given?.raw ? undefined : given };
      return this.responded(true, reason ? refuse(reason) : { ok: true, ...content }, result);
    });
  }

  open(): undefined {
    this.responded(false, refuse('stream'));
  }

  abort(): void {
    this.isBroken = true;
    this.budget.release();
  }

  onError(error: unknown): void {
    this.abort();
    this.core.reportBug(error);
  }

  private takeValue(sent: SentValue): void {
    if (!this.active) return;
    this.json = textOfSent(sent);
    for (const put of this.write.puts) put.value?.take(sent);
  }

  private responded(isWhole: boolean, content: Result<Content>, parsed: () => unknown = noop): undefined {
    const { req, res } = this.exchange;
    const { json } = this;
    this.write.takeHeaders();
    this.budget.release();
    const result = (): unknown => parseJson('/json', json) ?? parsed() ?? HANDLER_RESULT.of(req);
    this.write.responded({ status: this.status ?? res.statusCode, result, isWhole, content });
  }
}

function encodingHeaders(res: ServerResponse): ResponseHeaders {
  const names = ['content-encoding', 'vary'].filter((name) => res.hasHeader(name));
  const fields = names.map((name) => fieldOf(name, textOf(res.getHeader(name))));
  return new ResponseHeaders(res.statusCode, undefined, fields, []);
}
