import type { Token } from '../sql/tokens.js';
import { type ColumnName, factsOf, type Operands, plainColumn, plainValue } from './conditions.js';
import { parseOutputs, parseTarget } from './parse-select.js';
import { unsupported } from './tables.js';
import {
  clausesOf,
  type Group,
  is,
  isName,
  isParenthesised,
  type Items,
  keywordAt,
  nameAt,
  splitAtCommas,
} from './tree.js';

/** `'inserted'` is `c = excluded.c` in an upsert. */
export type Assigned = Token | 'inserted' | undefined;

/** An INSERT, UPDATE or DELETE of one table. A value is absent unless it is a bare literal or parameter. */
export interface Write {
  readonly table: string;
  readonly kind: 'insert' | 'update' | 'delete';
  /** Of an insert. `columns` is absent if it has no list. */
  readonly columns?: readonly string[] | undefined;
  readonly rows?: readonly (readonly (Token | 'default' | undefined)[])[];
  /** Of an update, or an insert's `ON CONFLICT (target) DO UPDATE`. */
  readonly assignments?: ReadonlyMap<string, Assigned> | undefined;
  readonly conflictTarget?: readonly string[] | undefined;
  /** What the WHERE says of the table's own columns. */
  readonly where: readonly { readonly column: string; readonly among: Operands }[];
  /** The plain column that each output of RETURNING is. `'*'` has them all. */
  readonly returning: readonly ({ readonly column: string; readonly name: string } | '*' | undefined)[];
}

export function parseWrite(items: Items): Write {
  const verb = keywordAt(items, 0);
  if (verb === 'insert') return parseInsert(items);
  const clauses = clausesOf(items.slice(1), ['set', 'from', 'using', 'where', 'returning', 'order', 'limit']);
  const isUpdate = verb === 'update';
  const target = isUpdate ? clauses.get('')! : clauses.get('from');
  const hasOtherTables =
    clauses.has('using') || (isUpdate ? clauses.has('from') : clauses.get('')!.length > 0 || clauses.has('set'));
  if (hasOtherTables || !target) unsupported('it writes by way of other tables');
  if (is(target[0], 'word', 'or')) unsupported('it has a conflict clause');
  const { table, alias } = parseTarget(target);
  const isOwn = (name: ColumnName): boolean => name.table === undefined || name.table === alias;
  return {
    table,
    kind: isUpdate ? 'update' : 'delete',
    assignments: isUpdate ? parseAssignments(clauses.get('set') ?? [], alias) : undefined,
    where: factsOf(clauses.get('where') ?? []).flatMap((fact) =>
      'among' in fact && isOwn(fact.column) ? { column: fact.column.column, among: fact.among } : [],
    ),
    returning: parseReturning(clauses.get('returning'), alias),
  };
}

function parseInsert(all: Items): Write {
  const start = is(all[1], 'word', 'or') ? 2 : 1;
  const items = all.slice(is(all[start], 'word', 'ignore') ? start + 1 : 1);
  if (!is(items[0], 'word', 'into')) unsupported('it is not a plain INSERT INTO');
  const parts = clausesOf(items.slice(1), ['on', 'returning']);
  const clauses = clausesOf(parts.get('')!, ['values', 'set']);
  const head = clauses.get('')!;
  if (clauses.size !== 2) unsupported('it inserts the rows of a query');
  const isAllDefault = is(head.at(-1), 'word', 'default') && head.pop() !== undefined;
  const listed = isParenthesised(head.at(-1)) ? namesIn(head.pop() as Group) : undefined;
  const { table, alias } = parseTarget(head);
  const set = isAllDefault
    ? new Map<string, Assigned>()
    : clauses.has('set') && parseAssignments(clauses.get('set')!, alias);
  return {
    table,
    kind: 'insert',
    columns: set ? [...set.keys()] : listed,
    rows: set
      ? [[...set.values()].map((value) => (value === 'inserted' ? undefined : value))]
      : splitAtCommas(clauses.get('values')!).map(parseRow),
    ...parseConflict(parts.get('on'), alias),
    where: [],
    returning: parseReturning(parts.get('returning'), alias),
  };
}

/** What follows ON: `CONFLICT (…) DO …`, or MySQL's `DUPLICATE KEY UPDATE …`. */
function parseConflict(items: Items | undefined, alias: string): Pick<Write, 'assignments' | 'conflictTarget'> {
  if (!items) return {};
  if (is(items[0], 'word', 'duplicate')) return { assignments: parseAssignments(items.slice(3), alias) };
  const clauses = clausesOf(items, ['do', 'set']);
  const [[word, target, ...more], action = []] = [clauses.get('')!, clauses.get('do')];
  if (!is(word, 'word', 'conflict') || action.length !== 1) unsupported('it has an unusual conflict clause');
  if (!is(action[0], 'word', 'update')) return {};
  return {
    assignments: parseAssignments(clausesOf(clauses.get('set') ?? [], ['where']).get('')!, alias),
    conflictTarget: isParenthesised(target) && more.length === 0 ? namesIn(target) : undefined,
  };
}

function parseRow([row, ...rest]: Items): (Token | 'default' | undefined)[] {
  if (!isParenthesised(row) || rest.length > 0) unsupported('it has an unusual VALUES');
  return splitAtCommas(row.items).map((items) =>
    items.length === 1 && is(items[0], 'word', 'default') ? 'default' : plainValue(items),
  );
}

function namesIn({ items }: Group): string[] {
  return splitAtCommas(items).map(([name, ...rest]) =>
    isName(name) && rest.length === 0 ? name.text : unsupported('it has an unusual column list'),
  );
}

function parseAssignments(items: Items, alias: string): Map<string, Assigned> {
  const assignments = new Map<string, Assigned>();
  for (const assignment of splitAtCommas(items)) {
    const name = nameAt(assignment, 0);
    const operator = name && assignment[name.end];
    const isPlain =
      operator?.kind === 'operator' &&
      operator.text[0] === '=' &&
      (name!.parts.length === 1 || name!.parts.at(-2) === alias);
    if (!name || !isPlain || assignments.has(name.parts.at(-1)!)) unsupported('it has an unusual SET');
    const [column, value] = [name.parts.at(-1)!, operator.text === '=' ? assignment.slice(name.end + 1) : []];
    const source = plainColumn(value);
    assignments.set(
      column,
      source?.table === 'excluded' && source.column === column && alias !== 'excluded' ? 'inserted' : plainValue(value),
    );
  }
  return assignments;
}

function parseReturning(items: Items = [], alias: string): Write['returning'] {
  return parseOutputs(items).map((output) => {
    if (output.star) return (output.table ?? alias) === alias ? '*' : undefined;
    const name = plainColumn(output.expression);
    return name && (name.table ?? alias) === alias
      ? { column: name.column, name: output.alias ?? name.column }
      : undefined;
  });
}
