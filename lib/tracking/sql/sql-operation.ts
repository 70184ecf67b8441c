import { andThen, type MaybePromise } from '../../support/maybe.js';
import { ALL_TABLES, SCHEMA } from '../names.js';
import { EVERYTHING, type Footprint, NOTHING, Operation, READS_EVERYTHING } from '../operation.js';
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
  private known: MaybePromise<Footprint> | undefined;

  constructor(
    readonly statement: Statement,
    private readonly source: SchemaSource,
  ) {
    super();
    ({ text: this.text, mayWrite: this.mayWrite } = statement);
  }

  footprint(): MaybePromise<Footprint> {
    // Until it has ended, the schema may change.
    if (this.state === 'pending') return this.trace();
    this.known ??= andThen(this.trace(), (footprint) => (this.known = footprint));
    return this.known;
  }

  private trace(): MaybePromise<Footprint> {
    const { statement } = this;
    if (!statement.touchesRows) return NOTHING;
    if (statement.isUnknown)
      return { ...unknownFootprint(statement), writes: statement.changesSchema ? [ALL_TABLES, SCHEMA] : [ALL_TABLES] };
    return andThen(this.source.schemaFor(statement), (schema) => {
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
