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

/** The JSON of a value that cannot be copied, and a check of whether the value itself has been edited since. */
interface AsJson {
  readonly text: string;
  isEdited(): boolean;
}

/**
 * Notes the fields of a value, also those that a `toJSON` hides. The other objects that an instance refers to, such as
 * its database connection, count only by identity.
 */
function watchFields(value: unknown): () => boolean {
  const fieldsOf = (holder: object): unknown[] =>
    Object.keys(holder).flatMap((name) => [name, Object.getOwnPropertyDescriptor(holder, name)!.value as unknown]);
  const before = new Map<object, unknown[]>();
  const note = (item: unknown, isInInstance: boolean): void => {
    if (typeof item !== 'object' || item === null || before.has(item) || ArrayBuffer.isView(item)) return;
    const prototype = Reflect.getPrototypeOf(item);
    const isPlain = Array.isArray(item) || prototype === Object.prototype || prototype === null;
    if (isInInstance && !isPlain && !('toJSON' in item)) return;
    const fields = fieldsOf(item);
    before.set(item, fields);
    for (const field of fields) note(field, isInInstance || !isPlain);
  };
  note(value, false);
  return () =>
    [...before].some(([holder, fields]) => {
      const now = fieldsOf(holder);
      return now.length !== fields.length || now.some((field, index) => !Object.is(field, fields[index]));
    });
}

type Copy = NonNullable<Content['result']>;

/** The value that a handler sends, kept in place of its bytes so that outer middleware gets it on each hit too. */
export class ValueCapture {
  private taken: Result<{ sent: SentValue; headers: ResponseHeaders; result: Copy; json?: AsJson }> | undefined;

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
      const text = this.asked ? undefined : jsonOf(sent.value);
      const json = text ? { text, isEdited: watchFields(sent.value) } : undefined;
      this.taken = json
        ? { ok: true, sent, headers, json, result: snapshot(JSON.parse(json.text)) }
        : refuse('uncopyable');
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
    if (json && (changeBetween(json.text, leaving ?? '') === 'changed' || json.isEdited())) return refuse('edited');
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
