import { andThen, type MaybePromise } from '../../support/maybe.js';
import { Catalog } from './catalog.js';
import type { Schema } from './schema.js';
import type { SchemaSource } from './sql-operation.js';
import type { Statement } from './statement.js';

/** The catalog of a database on an SQL server, which gives each statement the schema that it may go by. */
export abstract class SqlCatalog<Definitions extends { readonly schema: Schema }>
  extends Catalog<Definitions>
  implements SchemaSource
{
  schemaFor(statement: Statement): MaybePromise<Schema | undefined> {
    const definitions = this.definitionsFor(statement.mayWrite, ({ schema }) => schema.missingFrom(statement));
    return andThen(definitions, (known) => known?.schema);
  }

  protected override keyColumnsOf({ schema }: Definitions): string {
    return schema.keyColumns;
  }
}
