/* Gives the row rules the parameters and the result of a query, as far as they are what the server has seen and sent. */
import { type Execution, plainOf } from '../sql/execution.js';
import { isVersion3, type Options, type Query, type Result } from './driver.js';

/** The types that a key column can have, by their oids and by the names that `types` accepts for them. */
const KEY_TYPES: readonly unknown[] = [20, 21, 23, 25, 1043, 2950, 'int8', 'int2', 'int4', 'text', 'varchar', 'uuid'];
const KEY_ARRAY_TYPES = [1016, 1005, 1007, 1009, 1015, 2951];
const UNTYPED = 0;
const BYTES_PER_VALUE = 32;

export function noteParameters(execution: Execution, query: Query): void {
  const values = isVersion3(query) ? query.parameters : (query.source?.values ?? query.built?.values);
  const types = values?.length ? query.statement?.types : undefined;
  execution.setParameters((values ?? []).map((value, index) => parameterOf(value, types?.[index] ?? UNTYPED)));
}

/** A value of another type, such as JSON, can change its text on the way into a key column. */
function parameterOf(value: unknown, type: number): unknown {
  if (type === UNTYPED || KEY_TYPES.includes(type)) return value;
  if (!KEY_ARRAY_TYPES.includes(type)) return undefined;
  try {
    // The driver quotes and escapes the elements of an array as JSON does.
    return typeof value === 'string' ? JSON.parse(`[${value.slice(1, -1)}]`) : value;
  } catch {
    return undefined;
  }
}

/** For the whole result of one statement, before the application can change it. */
export function noteResult(execution: Execution, query: Query, result: Result, { transform, types }: Options): void {
  execution.rowCount = result.count ?? undefined;
  const { columns } = result;
  // That function is the one behind postgres.camel and its like, and changes only JSON.
  const isTransformed = transform.row.from || (transform.value.from && transform.value.from.name !== 'jsonTransform');
  if (!columns || isTransformed || query.forEachFn || query.isRaw === true) return;

  const names = columns.map(({ name }) => name);
  const custom = [...Object.values(types).flatMap(({ from }) => from), ...Object.keys(query.ownParsers ?? {})];
  const isCustomByName = custom.some((type) => KEY_TYPES.includes(type) && typeof type === 'string');
  const readers = columns.map(({ name, type }, index): ((row: Result[number]) => unknown) => {
    const key = query.isRaw ? index : name;
    // In a row that is an object, the last column of a name hides the others.
    if (!query.isRaw && names.lastIndexOf(name) !== index) return () => undefined;
    if (!isCustomByName && !custom.some((each) => Number(each) === type)) return (row) => plainOf(row[key]);
    // The application's own parser may give anything. postgres.BigInt is the usual one.
    return (row) => (typeof row[key] === 'bigint' ? row[key] : undefined);
  });
  execution.beginResult(transform.column.from ? undefined : names);
  for (const row of result) {
    const values = readers.map((read) => read(row));
    const bytes = values.reduce<number>((sum, value) => sum + (typeof value === 'string' ? value.length : 0), 0);
    if (!execution.addRow(values, bytes + values.length * BYTES_PER_VALUE)) break;
  }
  execution.endResult();
}
