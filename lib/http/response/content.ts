import { snapshotWith } from '../../cache/copying/class-copy.js';
import { snapshot } from '../../cache/copying/copy.js';
import type { Core } from '../../cache/core/core.js';
import type { Reason } from '../../cache/monitoring/events.js';
import type { Classes } from '../../support/classes.js';
import { causedBy } from '../../support/errors.js';
import type { Fate } from '../answer.js';
import { type Body, sameBytes } from '../protocol/body.js';
import type { Head } from '../protocol/head.js';
import type { HeaderWatch } from './capture/header-watch.js';
import type { Content } from './stored.js';

/** A handler's value as text, for comparing it. Absent if it has none, as with a cycle. */
export function jsonOf(value: unknown): string | undefined {
  try {
    return JSON.stringify(value);
  } catch {
    return undefined;
  }
}

export function textOfContent({ result, body }: Content): Body | undefined {
  return result ? jsonOf(result.data) : body;
}

/** What became of a handler's JSON, going by the text that is leaving. */
export function fateOf(json: Body, leaving: Body): Fate {
  if (sameBytes(json, leaving)) return 'same';
  return leaving.toString().includes(json.toString()) ? 'enveloped' : 'changed';
}

/** The value that a handler sends, kept in place of its bytes so that outer middleware gets it on each hit too. */
export class ResultCapture {
  private taken: { head: Head; result: NonNullable<Content['result']>; json?: string } | Reason | undefined;

  /** Unless the declaration has `asked` for this, a class instance may stand as its JSON. */
  constructor(
    private readonly core: Core,
    private readonly watch: HeaderWatch,
    private readonly asked: boolean,
    private readonly label: () => string,
  ) {}

  readonly take = (value: unknown): void => {
    const head = this.watch.read();
    try {
      this.taken = { head, result: snapshotOfResult(this.core.classes, value) };
    } catch (error) {
      const json = this.asked ? undefined : jsonOf(value);
      this.taken = json === undefined ? 'uncopyable' : { head, json, result: snapshot(JSON.parse(json)) };
      if (!this.asked) return;
      const what = `${this.label()} has keep: 'result', but its result cannot be copied. Send plain data, or name its classes in classes`;
      this.core.reportOnce(this.label(), () => causedBy('KEEPFRESH_UNCOPYABLE', what, error));
    }
  };

  get isTaken(): boolean {
    return this.taken !== undefined;
  }

  /** What to store, given the body that is leaving. Absent if the handler sent no value. */
  outcome(leaving: Body | undefined): { head: Head; content: Content } | Reason | undefined {
    const { taken } = this;
    if (typeof taken !== 'object') return taken;
    // Outer middleware that edits an instance may treat the plain data of a hit in another way.
    if (taken.json !== undefined && fateOf(taken.json, leaving ?? '') === 'changed') return 'edited';
    return { head: taken.head, content: { result: taken.result } };
  }
}

/** Templates, checks and version 0.1 go by the JSON of a value that has instances. */
function snapshotOfResult(classes: Classes, value: unknown): NonNullable<Content['result']> {
  const copy = snapshotWith(classes, value);
  if (!copy.instances) return copy;
  const plain = snapshot(JSON.parse(JSON.stringify(value)));
  return { ...plain, instances: copy.instances, size: plain.size + copy.size };
}
