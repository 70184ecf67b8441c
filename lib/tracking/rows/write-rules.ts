/*
 * The rules for a write, which index.ts explains.
 */
import type { Token } from '../sql/tokens.js';
import { ANY_ASSIGNED, assigned, DELETED, INSERTED, type RowEvent, RowNames } from './names.js';
import type { Write } from './parse-write.js';
import type { Assigned } from './parse-write.js';
import { type Cascade, type RowCatalog, type Table, tableOf, unsupported } from './tables.js';
import {
  columnOf,
  literalOf,
  type ParameterReader,
  type ResultRows,
  type Values,
  valuesIn,
  valuesOf,
} from './values.js';

/** What has happened to some rows of one table. */
interface RowChange {
  readonly table: Table;
  readonly events: readonly RowEvent[];
  /** All the values that those rows have had in a column, before and after. */
  valuesIn(column: string): Values;
}

/** How a write's parameters and result are read. */
export interface WriteFacts {
  readonly parameters: ParameterReader;
  /** For a value that is stored, which may have been converted on the way. */
  readonly storedParameters: ParameterReader;
  readonly result: ResultRows | undefined;
}

export function namesWritten(write: Write, catalog: RowCatalog, facts: WriteFacts): RowNames {
  const names = new RowNames();
  const followed = new Set<string>();
  const changes = changesBy(write, writableTable(catalog, write.table), facts);
  const direct = changes.length;
  for (const [index, change] of changes.entries()) {
    addNames(change, names);
    for (const cascade of change.table.cascades) {
      const step = JSON.stringify([cascade, change.events]);
      if (index >= direct && followed.has(step)) continue;
      if (index >= direct) followed.add(step);
      changes.push(...cascaded(change, cascade, catalog, index < direct));
    }
  }
  return names;
}

export function writableTable(catalog: RowCatalog, name: string): Table {
  const table = tableOf(catalog, name);
  return table.whyOpaque ? unsupported(`"${name}" has ${table.whyOpaque}`) : table;
}

function addNames({ table, events, valuesIn }: RowChange, names: RowNames): void {
  const { dependency, columns } = table;
  if (!dependency) return;
  names.addEvents(dependency, events);
  for (const [name, { isKey }] of columns) {
    if (!isKey) continue;
    const values = valuesIn(name);
    if (values) names.addValues(dependency, name, values);
    else names.addUnknown(dependency, name, events);
  }
}

function changesBy(write: Write, table: Table, { parameters, storedParameters, result }: WriteFacts): RowChange[] {
  const { columns, stamped } = table;
  const order = write.columns ?? table.insertOrder;
  for (const name of [...order, ...(write.assignments?.keys() ?? [])])
    if (!columns.has(name)) unsupported(`"${name}" is no column that is known`);
  const outputs = write.returning.flatMap((output) =>
    output === '*' ? [...columns.keys()].map((column) => ({ column, name: column })) : [output],
  );

  const returned = (column: string): Values => {
    const index = outputs.findIndex((output) => output?.column === column);
    const isWhole = !result?.isCut || write.rows?.length === 1;
    const values =
      index === -1 || !isWhole
        ? undefined
        : columnOf(
            result,
            outputs.map((output) => output?.name),
            index,
          );
    return values && valuesOf(values, columns.get(column)!.type);
  };
  const stored = (column: string, tokens: readonly (Token | 'default' | undefined)[]): Values => {
    const { type, hasDefault, fillsZero } = columns.get(column)!;
    const values = tokens.map((token) => (token === 'default' ? null : token && literalOf(token, storedParameters)));
    // Some databases fill a NULL in as they would a missing value.
    const known = hasDefault && values.includes(null) ? undefined : valuesOf(values, type);
    return fillsZero && known?.includes('0') ? undefined : known;
  };
  const inserted = (column: string): Values => {
    const index = order.indexOf(column);
    return stamped.has(column)
      ? undefined
      : stored(
          column,
          write.rows!.map((row) => (index in row ? row[index] : 'default')),
        );
  };
  const matched = (column: string): Values => {
    const known = write.where.flatMap((fact) =>
      fact.column === column ? [valuesIn(fact.among, columns.get(column)!.type, parameters)] : [],
    );
    return known.find(Boolean);
  };
  const update = (assignments: ReadonlyMap<string, Assigned>, before: (column: string) => Values): RowChange => ({
    table,
    events: updateEvents(table, assignments.keys()),
    valuesIn(column) {
      if (stamped.has(column)) return undefined;
      if (!assignments.has(column)) return before(column) ?? returned(column);
      const value = assignments.get(column);
      const given = value === 'inserted' ? write.rows && inserted(column) : stored(column, [value]);
      const [old, next] = [before(column), given ?? returned(column)];
      return old && next && [...old, ...next];
    },
  });

  if (write.kind === 'delete')
    return [{ table, events: [DELETED], valuesIn: (column) => matched(column) ?? returned(column) }];
  if (write.kind === 'update') return [update(write.assignments!, matched)];
  const insert = {
    table,
    events: [INSERTED],
    valuesIn: (column: string) => (stamped.has(column) ? undefined : (inserted(column) ?? returned(column))),
  };
  if (!write.assignments) return [insert];
  return [
    insert,
    update(write.assignments, (column) =>
      write.conflictTarget?.includes(column) && !table.hasLooseIndex ? inserted(column) : undefined,
    ),
  ];
}

function updateEvents({ stamped }: Table, columns: Iterable<string>): RowEvent[] {
  return [ANY_ASSIGNED, ...[...new Set([...columns, ...stamped])].map(assigned)];
}

/** A cascade knows only its foreign key, and only at its first step. */
function cascaded(parent: RowChange, cascade: Cascade, catalog: RowCatalog, isFirstStep: boolean): RowChange[] {
  const isDelete = parent.events.includes(DELETED);
  const isReached = isDelete || cascade.parentColumns.some((column) => parent.events.includes(assigned(column)));
  const action = isReached && (isDelete ? cascade.onDelete : cascade.onUpdate);
  if (!action) return [];
  const table = writableTable(catalog, cascade.table);
  const valuesIn = (column: string): Values => {
    const parentColumn = cascade.parentColumns[cascade.columns.indexOf(column)];
    if (!isFirstStep || action === 'set' || parentColumn === undefined || table.stamped.has(column)) return undefined;
    return table.columns.get(column)!.type === parent.table.columns.get(parentColumn)?.type
      ? parent.valuesIn(parentColumn)
      : undefined;
  };
  return [{ table, events: action === 'delete' ? [DELETED] : updateEvents(table, cascade.columns), valuesIn }];
}
