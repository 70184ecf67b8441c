import { andThen, type MaybePromise } from '../../support/maybe.js';
import { currentReads } from '../context.js';
import { EVERYTHING, type Footprint, NOTHING, READS_EVERYTHING, type RowAnalysis } from '../footprint.js';
import { ALL_TABLES, SCHEMA } from '../names.js';
import { Operation } from '../reads.js';
import type { RowPlan } from '../rows/index.js';
import type { Watch } from '../watch.js';
import { Execution } from './execution.js';
import { type Schema, unknownFootprint } from './schema.js';
import type { Statement } from './statement.js';

/** Where a statement finds the schema of its database. */
export interface SchemaSource {
  /** Nothing if it cannot be read. */
  schemaFor(statement: Statement): MaybePromise<Schema | undefined>;
}

/** One execution of an SQL text. */
export class SqlOperation extends Operation {
  readonly text: string;
  readonly mayWrite: boolean;
  /** What the watcher has seen of it. */
  readonly execution = new Execution(this.reads);
  private known: MaybePromise<Footprint> | undefined;
  private schema: Schema | undefined;

  constructor(
    readonly statement: Statement,
    private readonly source: SchemaSource,
  ) {
    super(currentReads());
    ({ text: this.text, mayWrite: this.mayWrite } = statement);
  }

  footprint(): MaybePromise<Footprint> {
    // Until it has ended, the schema may change.
    if (this.state === 'pending') return this.trace();
    this.known ??= andThen(this.trace(), (footprint) => (this.known = footprint));
    return this.known;
  }

  /** Whether its parameters and result are worth collecting: it is a write, or its load may yet be stored. */
  needsExecution({ tracksRows }: Watch): boolean {
    return tracksRows && (this.statement.writes.size > 0 || (this.reads !== undefined && !this.reads.refusal));
  }

  override rowsRead(): RowAnalysis {
    return this.analyse((plan) => plan.read(this.execution));
  }

  override rowsWritten(isShared: boolean): RowAnalysis {
    return this.analyse((plan) => plan.written(this.execution, isShared));
  }

  override describe(): string {
    return this.statement.describe();
  }

  private analyse(rule: (plan: RowPlan) => RowAnalysis): RowAnalysis {
    const { schema, statement } = this;
    if (!schema) return { ok: false, reason: 'the catalog could not be read' };
    // A text that has two readings counts as two statements.
    return statement.verbs.length === 1
      ? rule(schema.planOf(statement))
      : { ok: false, reason: 'it has several statements' };
  }

  private trace(): MaybePromise<Footprint> {
    const { statement } = this;
    if (!statement.touchesRows) return NOTHING;
    if (statement.isUnknown)
      return { ...unknownFootprint(statement), writes: statement.changesSchema ? [ALL_TABLES, SCHEMA] : [ALL_TABLES] };
    return andThen(this.source.schemaFor(statement), (schema) => {
      this.schema = schema;
      if (schema) return schema.footprintOf(statement);
      // Without the catalog, nobody knows what its functions and views do.
      return {
        ...(statement.mayWrite ? EVERYTHING : READS_EVERYTHING),
        isVolatile: statement.isVolatile,
        readsClock: true,
      };
    });
  }
}
