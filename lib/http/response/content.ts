import { snapshotWith } from '../../cache/copying/class-copy.js';
import { snapshot } from '../../cache/copying/copy.js';
import type { Core } from '../../cache/core/core.js';
import type { Classes } from '../../support/classes.js';
import { causedBy } from '../../support/errors.js';
import { refuse, type Result } from '../../support/result.js';
import { type Body, sameBytes, toBody } from '../protocol/body.js';
import type { ResponseHeaders } from '../protocol/response-headers.js';
import type { BodyChange, SentValue } from '../recording.js';
import type { HeaderWatch } from './header-watch.js';
import type { Content } from './stored.js';

/** A handler's value as text, for comparing it. Absent if it has none, as with a cycle. */
export function jsonOf(value: unknown): string | undefined {
  try {
    return JSON.stringify(value);
  } catch {
    return undefined;
  }
}

/** The body that a framework would make of a value. */
export function textOfSent({ value, method }: SentValue): Body | undefined {
  if (method !== 'send') return jsonOf(value);
  return value === null ? '' : (toBody(value, undefined) ?? jsonOf(value));
}

export function textOfContent({ result, method, body }: Content): Body | undefined {
  return result ? textOfSent({ value: result.data, method }) : body;
}

/** What became of a handler's JSON, going by the text that is leaving. */
export function changeBetween(json: Body, leaving: Body): BodyChange {
  if (sameBytes(json, leaving)) return 'same';
  return leaving.toString().includes(json.toString()) ? 'enveloped' : 'changed';
}

type Copy = NonNullable<Content['result']>;

/** The value that a handler sends, kept in place of its bytes so that outer middleware gets it on each hit too. */
export class ValueCapture {
  private taken: Result<{ sent: SentValue; headers: ResponseHeaders; result: Copy; json?: string }> | undefined;

  /** Unless the declaration has `asked` for this, a class instance may stand as its JSON. */
  constructor(
    private readonly core: Core,
    private readonly watch: HeaderWatch,
    private readonly asked: boolean,
    private readonly label: () => string,
  ) {}

  readonly take = (sent: SentValue): void => {
    const headers = this.watch.read();
    try {
      this.taken = { ok: true, sent, headers, result: copyOf(this.core.classes, sent.value) };
    } catch (error) {
      const json = this.asked ? undefined : jsonOf(sent.value);
      this.taken = json ? { ok: true, sent, headers, json, result: snapshot(JSON.parse(json)) } : refuse('uncopyable');
      if (!this.asked) return;
      const what = `${this.label()} has keep: 'result', but its result cannot be copied. Send plain data, or name its classes in classes`;
      this.core.reportOnce(this.label(), () => causedBy('KEEPFRESH_UNCOPYABLE', what, error));
    }
  };

  get isTaken(): boolean {
    return this.taken !== undefined;
  }

  /** What to store, given the body that is leaving. Absent if the handler sent no value. */
  toContent(leaving: Body | undefined): Result<{ headers: ResponseHeaders; content: Content }> | undefined {
    const { taken } = this;
    if (!taken?.ok) return taken;
    const { sent, json, headers, result } = taken;
    if (sent.isRepeatable?.(leaving) === false) return refuse('edited');
    // Outer middleware that edits an instance may treat the plain data of a hit in another way.
    if (json !== undefined && changeBetween(json, leaving ?? '') === 'changed') return refuse('edited');
    return { ok: true, headers, content: { result, method: sent.method } };
  }
}

/** Templates, checks and version 0.1 go by the JSON of a value that has instances. */
function copyOf(classes: Classes, value: unknown): Copy {
  const copy = snapshotWith(classes, value);
  if (!copy.instances) return copy;
  const plain = snapshot(JSON.parse(JSON.stringify(value)));
  return { ...plain, instances: copy.instances, size: plain.size + copy.size };
}
