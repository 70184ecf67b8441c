import { actionsOf } from '../rows/tables.js';
import { isClock } from '../sql/clock.js';
import { QueryScan } from '../sql/query-scan.js';
import { CLOCK, Relation, Schema, triggerCause, VOLATILE } from '../sql/schema.js';
import { Statement } from '../sql/statement.js';
import { isMark, isWord, tokenize, wordOf } from '../sql/tokens.js';
import { DELETE, INSERT, UPDATE } from '../sql/write-kinds.js';
import { type Ask, type Definition, fold, quote } from './definition.js';
import { addForeignKeys, addRowTrigger, addTable, type ForeignKey, SCALAR_FUNCTIONS } from './table-reader.js';

const BUILT_IN = ['sqlite_master', 'sqlite_schema', 'sqlite_temp_master', 'sqlite_temp_schema'];
const VOLATILE_FUNCTIONS = ['random', 'randomblob', 'changes', 'total_changes', 'last_insert_rowid'];
const EVENTS: Readonly<Record<string, number>> = { insert: INSERT, update: UPDATE, delete: DELETE };

/** SQLite keeps views and triggers as SQL, so they are read as statements are. */
export function readSchema(ask: Ask, ignored: ReadonlySet<string>): Schema {
  const schema = new Schema('sqlite', ignored);
  const { relations } = schema;
  for (const name of SCALAR_FUNCTIONS) schema.functions.set(name, 0);
  for (const name of VOLATILE_FUNCTIONS) schema.functions.set(name, VOLATILE);
  const databases = new Set(['temp', ...ask('PRAGMA database_list').map(({ name }) => name as string)]);
  const definitions = [...databases].flatMap((database) =>
    (ask(`SELECT type, name, tbl_name, sql FROM ${quote(database)}.sqlite_master`) as unknown as Definition[]).map(
      (each) => ({ ...each, database }),
    ),
  );
  for (const name of BUILT_IN) relations.set(name, new Relation(name, true));
  const named = definitions.filter(({ type }) => type === 'table' || type === 'view');
  const repeated = new Set<string>();
  for (const { type, name } of named) {
    if (relations.has(fold(name))) repeated.add(fold(name));
    else relations.set(fold(name), new Relation(name, false));
    relations.get(fold(name))!.hasRows ||= type === 'table';
  }
  for (const each of named)
    if (each.type === 'table' && each.sql !== null && !repeated.has(fold(each.name))) addTable(schema, ask, each);
  for (const { type, name, tbl_name: table, sql, database } of definitions) {
    const relation = relations.get(fold(table));
    if (!relation || sql === null) continue;
    if (type === 'trigger') addTrigger(schema, relation, sql, name);
    // A virtual table may name the table with its content in a string.
    if (type === 'view' || /^create\s+virtual/i.test(sql)) {
      const names = tokenize(sql, 'sqlite').map(({ text }) => fold(text || '?'));
      relation.reads.push(...names.filter((word) => relations.has(word)));
    }
    if (type === 'view') {
      const tokens = tokenize(sql, 'sqlite');
      for (const [at, { text }] of tokens.entries())
        relation.onRead |=
          (isClock(tokens, at, 'sqlite') ? CLOCK : 0) |
          (isMark(tokens[at + 1], '(') ? (schema.functions.get(text) ?? 0) : 0);
    }
    if (type !== 'table') continue;
    // With ON CONFLICT REPLACE, any write may delete a row.
    if (/\breplace\b/i.test(sql)) relation.consequences.push({ table: fold(name), on: INSERT | UPDATE, does: DELETE });
    const keys = ask(`PRAGMA ${quote(database)}.foreign_key_list(${quote(name)})`) as unknown as ForeignKey[];
    for (const key of keys) addKey(schema, fold(name), key);
    addForeignKeys(schema, fold(name), keys);
  }
  return schema;
}

function addKey({ relations }: Schema, table: string, key: ForeignKey): void {
  const columns = key.to === null ? undefined : [fold(key.to), 'rowid', 'oid', '_rowid_'];
  relations.get(fold(key.table))?.addCascade({ table, ...actionsOf(key.on_delete, key.on_update) }, columns);
}

function addTrigger(schema: Schema, relation: Relation, sql: string, name: string): void {
  const { relations } = schema;
  const tokens = tokenize(sql, 'sqlite');
  const on = EVENTS[tokens.map(wordOf).find((word) => Object.hasOwn(EVENTS, word))!]!;
  const body = new Statement('', 'sqlite');
  const start = tokens.findIndex((token, at) => isWord(token, 'begin') && !isMark(tokens[at - 1], '.'));
  new QueryScan(body, 'sqlite', '', tokens.slice(start + 1), false).run();
  if (body.writes.size > 0) addRowTrigger(schema, fold(relation.name), name, tokens.slice(start + 1));
  if (body.isUnknown)
    [relation.unknownWrites, relation.cause] = [
      relation.unknownWrites | on,
      triggerCause(`trigger "${name}"`, relation.name),
    ];
  // The statement that fires it may say OR REPLACE, which holds for the trigger's own writes too.
  for (const [table, kinds] of body.writes)
    if (relations.has(table)) relation.consequences.push({ table, on, does: kinds | DELETE });
}
