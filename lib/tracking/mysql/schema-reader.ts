import { tableName } from '../names.js';
import { actionsOf, addForeignKey, addIndex, type Column, newColumn } from '../rows/tables.js';
import { QueryScan } from '../sql/query-scan.js';
import { CLOCK, functionCause, READS, Relation, Schema, triggerCause, VOLATILE, WRITES } from '../sql/schema.js';
import { Statement } from '../sql/statement.js';
import { isMark, isWord, tokenize } from '../sql/tokens.js';
import { ANY_WRITE, DELETE, INSERT, UPDATE } from '../sql/write-kinds.js';
import { addFunctions } from './functions.js';
import type { Ask, Row } from './mysql2.js';

export interface Definitions {
  readonly schema: Schema;
  /** The dependencies of tables such as MyISAM's, where a write is visible at once and survives a rollback. */
  readonly withoutTransactions: ReadonlySet<string>;
  /** Whether a new connection reads uncommitted rows. */
  readonly readsUncommitted: boolean;
  readonly hidesTriggers: boolean;
}

const from = (view: string, columns: string, schema = 'TABLE_SCHEMA', rest = ''): string =>
  `SELECT ${columns} FROM information_schema.${view} WHERE ${schema} = DATABASE() ${rest}`;

const QUERIES = {
  server: 'SELECT version(), DATABASE()',
  grants: 'SHOW GRANTS',
  isolation: "SHOW GLOBAL VARIABLES WHERE Variable_name IN ('tx_isolation', 'transaction_isolation')",
  databases: 'SELECT SCHEMA_NAME FROM information_schema.SCHEMATA',
  tables: from('TABLES', 'TABLE_NAME, TABLE_TYPE, ENGINE', 'TABLE_SCHEMA', 'ORDER BY CAST(TABLE_NAME AS BINARY)'),
  columns: from(
    'COLUMNS',
    'TABLE_NAME, COLUMN_NAME, DATA_TYPE, IS_NULLABLE, EXTRA',
    'TABLE_SCHEMA',
    'ORDER BY ORDINAL_POSITION',
  ),
  indexes: from(
    'STATISTICS',
    'TABLE_NAME, INDEX_NAME, COLUMN_NAME, NON_UNIQUE',
    'TABLE_SCHEMA',
    'ORDER BY SEQ_IN_INDEX',
  ),
  keyColumns: from(
    'KEY_COLUMN_USAGE',
    'TABLE_NAME, CONSTRAINT_NAME, COLUMN_NAME, REFERENCED_COLUMN_NAME',
    'TABLE_SCHEMA',
    'AND REFERENCED_COLUMN_NAME IS NOT NULL ORDER BY ORDINAL_POSITION',
  ),
  keys: from(
    'REFERENTIAL_CONSTRAINTS',
    'TABLE_NAME, CONSTRAINT_NAME, REFERENCED_TABLE_NAME, DELETE_RULE, UPDATE_RULE, CONSTRAINT_SCHEMA',
    'UNIQUE_CONSTRAINT_SCHEMA',
  ),
  views: from('VIEWS', 'TABLE_NAME, VIEW_DEFINITION'),
  triggers: from(
    'TRIGGERS',
    'EVENT_OBJECT_TABLE, TRIGGER_NAME, EVENT_MANIPULATION, ACTION_STATEMENT',
    'TRIGGER_SCHEMA',
  ),
  routines: from('ROUTINES', 'ROUTINE_NAME, ROUTINE_DEFINITION', 'ROUTINE_SCHEMA', "AND ROUTINE_TYPE = 'FUNCTION'"),
};
type Lists = Readonly<Record<keyof typeof QUERIES, readonly Row[]>>;

/** Their tables hold rows of their own, which only statements on that table change. */
const PLAIN_ENGINES = /^(InnoDB|MyISAM|Aria|MEMORY|ROCKSDB|ARCHIVE|CSV)$/i;
const EVENTS: Readonly<Record<string, number>> = { INSERT, UPDATE, DELETE };

const fold = (name: string | null | undefined): string => name?.toLowerCase() ?? '';

function groupBy(rows: readonly Row[], keyOf: (row: Row) => string): Map<string, Row[]> {
  const groups = new Map<string, Row[]>();
  for (const row of rows) (groups.get(keyOf(row)) ?? groups.set(keyOf(row), []).get(keyOf(row))!).push(row);
  return groups;
}

/** Of the connection's default database. Names that differ only by case count as one. */
export async function readDefinitions(ask: Ask, ignored: ReadonlySet<string>): Promise<Definitions> {
  const entries = Object.entries(QUERIES).map(async ([name, sql]) => [name, await ask(sql)]);
  const lists = Object.fromEntries(await Promise.all(entries)) as Lists;
  const [version, database] = lists.server[0]!;
  const schema = new Schema('mysql', ignored);
  for (const [name] of lists.databases) if (name !== database) schema.otherDatabases.add(fold(name));
  addRelations(schema, lists);
  addFunctions(schema, lists.routines);
  for (const view of lists.views) addView(schema, view);
  for (const trigger of lists.triggers) addTrigger(schema, trigger);
  addKeys(schema, lists, database);
  const isMariadb = /mariadb/i.test(version!);
  const isGranted = (privileges: string): boolean =>
    lists.grants.some(([grant]) => coversDatabase(grant!, privileges, database ?? ''));
  if (isMariadb && !isGranted('INSERT|UPDATE|DELETE')) hideKeys(schema);

  const others = lists.tables.filter(([, type, engine]) => type !== 'VIEW' && engine !== 'InnoDB');
  return {
    schema,
    withoutTransactions: new Set(others.map(([name]) => tableName(schema.relations.get(fold(name))!.name))),
    readsUncommitted: lists.isolation.some(([, level]) => /uncommitted/i.test(level!)),
    hidesTriggers: Boolean(database) && !isMariadb && !isGranted('TRIGGER'),
  };
}

/** Whether a line of SHOW GRANTS gives one of these privileges on the whole database. */
function coversDatabase(grant: string, privileges: string, database: string): boolean {
  const pattern = new RegExp(`^GRANT (?:ALL PRIVILEGES|.*\\b(?:${privileges})\\b.*?) ON (\\*|\`.*\`)\\.\\* TO `);
  const [, scope] = pattern.exec(grant) ?? [];
  // The name in a grant is a pattern, of which only the start is compared.
  return (
    scope === '*' ||
    (scope !== undefined && database.startsWith(scope.slice(1, -1).replaceAll('\\', '').split('%')[0]!))
  );
}

/** MariaDB shows no foreign keys to a user who may write only single tables, so any update or delete may cascade. */
function hideKeys({ relations, tables }: Schema): void {
  const fix = 'Grant that user INSERT, UPDATE or DELETE on the whole database.';
  for (const relation of relations.values()) {
    relation.unknownWrites |= UPDATE | DELETE;
    relation.cause = { name: 'an update or delete by a user from whom MariaDB hides the foreign keys', fix };
  }
  // Its key columns would differ from those that other users see.
  tables.clear();
}

function addRelations(schema: Schema, lists: Lists): void {
  const columns = groupBy(lists.columns, ([table]) => fold(table));
  for (const [key, alike] of groupBy(lists.tables, ([name]) => fold(name))) {
    const relation = new Relation(
      alike[0]![0]!,
      alike.some(([, type]) => type !== 'VIEW'),
    );
    schema.relations.set(key, relation);
    const [, , engine] = alike.find(([, type, each]) => type !== 'VIEW' && !PLAIN_ENGINES.test(each ?? '')) ?? [];
    if (engine !== undefined) markUnknown(relation, `the ${engine} engine`);
    if (alike.some(([, type]) => type === 'SEQUENCE')) relation.onRead |= VOLATILE;
    const own = columns.get(key) ?? [];
    const isOrdinary = alike.length === 1 && alike[0]![1] === 'BASE TABLE' && engine === undefined;
    if (isOrdinary && !own.some(([, , , , extra]) => /invisible/i.test(extra!))) addTable(schema, key, own);
  }
  for (const parts of groupBy(lists.indexes, ([table, index]) => `${table}\0${index}`).values()) {
    const [name, index, , isRepeated] = parts[0]!;
    const table = schema.tables.get(fold(name));
    if (table)
      addIndex(
        table,
        parts.map(([, , column]) => fold(column)),
        isRepeated === '0',
        index === 'PRIMARY',
      );
  }
}

/** Text is compared without regard to case, and by conversion to a number, so only integers are keys. */
function addTable(schema: Schema, key: string, rows: readonly Row[]): void {
  const columns = rows.map(([, name, type, nullable, extra]): [string, Column] => [
    fold(name),
    {
      ...newColumn(/^(tiny|small|medium|big)?int$/.test(type!) ? 'integer' : undefined, nullable === 'YES', true),
      fillsZero: /auto_increment/i.test(extra!),
    },
  ]);
  const table = schema.addTable(key, new Map(columns));
  for (const [, name, , , extra] of rows)
    if (/on update|(virtual|stored) generated/i.test(extra!)) table.stamped.add(fold(name));
}

function markUnknown(relation: Relation, what: string): void {
  relation.onRead |= READS;
  [relation.unknownWrites, relation.cause] = [ANY_WRITE, triggerCause(what, relation.name)];
}

/** Its text is empty if the user may not see it. */
function addView(schema: Schema, [name, text]: Row): void {
  const relation = schema.relations.get(fold(name))!;
  const query = new Statement(text ?? '', 'mysql', true);
  if (!text || query.isUnknown || schema.otherDatabaseOf(query))
    return markUnknown(relation, 'the hidden or unusual definition');
  if (query.readsClock) relation.onRead |= CLOCK;
  for (const call of query.calls) {
    relation.onRead |= schema.functions.get(call) ?? 0;
    if (relation.onRead & WRITES) relation.cause ??= functionCause(call);
  }
  for (const table of [...query.words].filter((word) => schema.relations.has(word))) {
    relation.reads.push(table);
    relation.consequences.push({ table, on: ANY_WRITE });
  }
}

function addTrigger(schema: Schema, [owner, name, event, text]: Row): void {
  const [relation, table] = [schema.relations.get(fold(owner)), schema.tables.get(fold(owner))];
  if (!relation) return;
  const [on, tokens] = [EVENTS[event!] ?? ANY_WRITE, tokenize(text ?? '', 'mysql', true)];
  const body = new Statement('', 'mysql');
  new QueryScan(body, 'mysql', '', tokens, false).run();
  const isUnknown =
    !text ||
    body.isUnknown ||
    schema.otherDatabaseOf(body) !== undefined ||
    tokens.some((token) => isWord(token, 'call') || token.kind === 'unclosed' || token.kind === 'executable') ||
    [...body.calls].some((call) => (schema.functions.get(call) ?? 0) & WRITES) ||
    [...body.writes.keys()].some((written) => !schema.relations.has(written));
  if (isUnknown)
    [relation.unknownWrites, relation.cause] = [
      relation.unknownWrites | on,
      triggerCause(`trigger "${name}"`, relation.name),
    ];
  for (const [written, does] of body.writes) relation.consequences.push({ table: written, on, does });
  if (table && (isUnknown || body.writes.size > 0)) table.whyOpaque = `the trigger "${name}"`;
  for (const [at, token] of tokens.entries())
    if (token.text === 'new' && isMark(tokens[at + 1], '.')) table?.stamped.add(tokens[at + 2]?.text ?? '');
}

/** Any connection can turn foreign keys off, so none always holds. */
function addKeys(schema: Schema, lists: Lists, database: string | null | undefined): void {
  const columns = groupBy(lists.keyColumns, ([table, name]) => `${table}\0${name}`);
  for (const [child, name, parent, onDelete, onUpdate, childDatabase] of lists.keys) {
    const [relation, actions] = [schema.relations.get(fold(parent)), actionsOf(onDelete!, onUpdate!)];
    const parts = childDatabase === database ? columns.get(`${child}\0${name}`) : undefined;
    if (!relation) continue;
    if (parts) {
      const key = {
        table: fold(child),
        columns: parts.map((part) => fold(part[2])),
        parentColumns: parts.map((part) => fold(part[3])),
        ...actions,
      };
      addForeignKey(schema.tables, fold(parent), key, false);
      relation.addCascade(key, key.parentColumns);
    } else if (actions.onDelete ?? actions.onUpdate) {
      markUnknown(relation, `the foreign key "${name}" from another database`);
      schema.tables.delete(fold(parent));
    }
  }
}
