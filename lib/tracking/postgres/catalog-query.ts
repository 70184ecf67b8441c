import { type Effect, Relation, Schema, stronger } from '../sql/schema.js';
import { tokenize } from '../sql/tokens.js';
import { ANY_WRITE, DELETE, INSERT, TRUNCATE, UPDATE } from '../sql/write-kinds.js';

/** One row, from the catalog alone, so that no lock on a table can hold it up. */
export const CATALOG_QUERY: string = `SELECT
  (SELECT json_agg(json_build_array(relname, relkind)) FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S')) AS relations,
  (SELECT json_agg(word) FROM pg_get_keywords()) AS keywords,
  (SELECT json_agg(DISTINCT typname) FROM pg_type WHERE typrelid = 0 AND typelem = 0) AS types,
  (SELECT json_agg(json_build_array(
      p.oid, proname, provolatile,
      pronamespace IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace) OR lanname IN ('c', 'internal'),
      pronargs > 0 AND EXISTS (SELECT FROM pg_type t WHERE t.oid = proargtypes[0] AND t.typrelid <> 0),
      CASE WHEN prorettype = 'trigger'::regtype AND lanname = 'plpgsql' THEN prosrc END))
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang) AS functions,
  (SELECT json_agg(json_build_array(oprname, oprcode::oid)) FROM pg_operator WHERE oprnamespace <> 'pg_catalog'::regnamespace) AS operators,
  (SELECT json_agg(json_build_array(p.relname, c.relname)) FROM pg_inherits
    JOIN pg_class p ON p.oid = inhparent JOIN pg_class c ON c.oid = inhrelid WHERE c.relkind IN ('r', 'p', 'f')) AS children,
  (SELECT json_agg(json_build_array(p.relname, c.relname, confupdtype, confdeltype,
      (SELECT json_agg(attname) FROM pg_attribute WHERE attrelid = confrelid AND attnum = ANY (confkey))))
    FROM pg_constraint JOIN pg_class p ON p.oid = confrelid JOIN pg_class c ON c.oid = conrelid WHERE contype = 'f') AS keys,
  (SELECT json_agg(json_build_array(relname, tgtype, tgfoid)) FROM pg_trigger
    JOIN pg_class c ON c.oid = tgrelid WHERE NOT tgisinternal) AS triggers,
  (SELECT json_agg(relname) FROM pg_rewrite JOIN pg_class c ON c.oid = ev_class WHERE ev_type <> '1') AS ruled,
  (SELECT json_agg(DISTINCT jsonb_build_array(owner.relname, o.isread AND owner.relkind <> 'm', used.relname,
      CASE refclassid WHEN 'pg_proc'::regclass THEN refobjid WHEN 'pg_operator'::regclass THEN op.oprcode::oid END))
    FROM (
      SELECT tableoid, oid, ev_class, true FROM pg_rewrite UNION ALL SELECT tableoid, oid, polrelid, true FROM pg_policy UNION ALL
      SELECT tableoid, oid, adrelid, false FROM pg_attrdef UNION ALL SELECT tableoid, oid, conrelid, false FROM pg_constraint WHERE contype = 'c'
    ) o (class, id, relation, isread)
    JOIN pg_depend ON classid = o.class AND objid = o.id
    JOIN pg_class owner ON owner.oid = o.relation
    LEFT JOIN pg_class used ON refclassid = 'pg_class'::regclass AND used.oid = refobjid AND used.oid <> owner.oid
    LEFT JOIN pg_operator op ON refclassid = 'pg_operator'::regclass AND op.oid = refobjid) AS uses`;

type Oid = string;
type Action = 'a' | 'r' | 'c' | 'n' | 'd';

/** The columns of that row. One without any item is `null`. */
interface Lists {
  relations: [name: string, kind: string];
  keywords: string;
  types: string;
  functions: [Oid, name: string, volatility: string, isNative: boolean, takesRow: boolean, triggerBody: string | null];
  operators: [symbol: string, Oid];
  children: [parent: string, child: string];
  keys: [parent: string, child: string, onUpdate: Action, onDelete: Action, columns: string[]];
  triggers: [table: string, type: number, Oid];
  ruled: string;
  uses: [owner: string, onRead: boolean, relation: string | null, Oid | null];
}

export type CatalogRow = { readonly [Name in keyof Lists]: readonly Lists[Name][] | null };

/** Native functions that run SQL which they are given as text, or read and write large objects. */
const NATIVE_READERS = /^(\w+_to_xml\w*|ts_stat|ts_rewrite|crosstab\d?|connectby|xpath_table|lo_get|loread)$/;
const NATIVE_WRITERS = /^(dblink\w*|lo_(put|unlink|truncate\w*|from_bytea|import)|lowrite)$/;
const HARMLESS_TRIGGERS = /^(tsvector_update_trigger\w*|suppress_redundant_updates_trigger|moddatetime)$/;
/** A trigger without these words, and without a call of a function that writes, changes only the row that it is given. */
const WRITING_WORDS = [
  'insert',
  'update',
  'delete',
  'merge',
  'truncate',
  'execute',
  'call',
  'copy',
  'create',
  'alter',
  'drop',
  'refresh',
  'do',
  'grant',
  'revoke',
];
/** The bits of `tgtype`. */
const TRIGGER_KINDS = [
  [4, INSERT],
  [8, DELETE],
  [16, UPDATE],
  [32, TRUNCATE],
] as const;

export function schemaFrom(row: CatalogRow, ignored: ReadonlySet<string>): Schema {
  const schema = new Schema(ignored);
  const { relations } = schema;
  for (const [name, kind] of row.relations ?? []) {
    if (!relations.has(name)) relations.set(name, new Relation(name, false));
    relations.get(name)!.hasRows ||= kind !== 'v';
  }
  const effects = addFunctions(schema, row);
  addParts(schema, row, effects);
  addWriteRules(schema, row);
  return schema;
}

function addFunctions({ functions }: Schema, row: CatalogRow): Map<Oid | null, Effect> {
  const effects = new Map<Oid | null, Effect>();
  const add = (name: string, effect: Effect): unknown =>
    functions.set(name, stronger(functions.get(name) ?? 'none', effect));
  for (const word of [...(row.keywords ?? []), ...(row.types ?? [])]) add(word, 'none');
  for (const [oid, name, volatility, isNative, takesRow] of row.functions ?? []) {
    let effect: Effect = volatility === 'v' ? 'writes' : 'reads';
    if (isNative && !NATIVE_WRITERS.test(name)) effect = NATIVE_READERS.test(name) ? 'reads' : 'none';
    effects.set(oid, effect);
    add(name, effect);
    if (takesRow) add(`.${name}`, effect);
  }
  for (const [symbol, oid] of row.operators ?? []) add(`.${symbol}`, effects.get(oid) ?? 'none');
  return effects;
}

/** Partitions, and what views, policies, defaults and checks are made of. */
function addParts({ relations }: Schema, row: CatalogRow, effects: Map<Oid | null, Effect>): void {
  const views = new Set(row.relations?.filter(([, kind]) => kind === 'v').map(([name]) => name));
  for (const [parent, child] of row.children ?? []) {
    relations.get(parent)?.reads.push(child);
    relations.get(parent)?.consequences.push({ table: child, on: ANY_WRITE });
  }
  for (const [name, onRead, used, oid] of row.uses ?? []) {
    const owner = relations.get(name);
    const effect = effects.get(oid) ?? 'none';
    if (!owner) continue;
    if (effect === 'writes') owner.unknownWrites = ANY_WRITE;
    if (onRead) owner.onRead = stronger(owner.onRead, effect);
    if (onRead && used !== null) owner.reads.push(used);
    if (views.has(name) && used !== null) owner.consequences.push({ table: used, on: ANY_WRITE });
  }
}

function addWriteRules({ relations, functions }: Schema, row: CatalogRow): void {
  for (const [parent, table, onUpdate, onDelete, columns] of row.keys ?? []) {
    const consequences = relations.get(parent)?.consequences;
    consequences?.push({ table, on: TRUNCATE, does: TRUNCATE });
    if (!'ar'.includes(onUpdate)) consequences?.push({ table, on: UPDATE, does: UPDATE, columns });
    if (!'ar'.includes(onDelete)) consequences?.push({ table, on: DELETE, does: onDelete === 'c' ? DELETE : UPDATE });
  }
  const mayWrite = (body: string): boolean =>
    tokenize(body, 'postgres').some(
      ({ kind, text }) => (kind === 'word' && WRITING_WORDS.includes(text)) || functions.get(text) === 'writes',
    );
  const harmless = (row.functions ?? []).filter(([, name, , isNative, , body]) =>
    body === null ? isNative && HARMLESS_TRIGGERS.test(name) : !mayWrite(body),
  );
  const harmlessOids = new Set(harmless.map(([oid]) => oid));
  for (const [table, type, oid] of row.triggers ?? []) {
    const relation = relations.get(table);
    if (relation && !harmlessOids.has(oid))
      for (const [bit, kind] of TRIGGER_KINDS) if (type & bit) relation.unknownWrites |= kind;
  }
  for (const table of row.ruled ?? []) if (relations.has(table)) relations.get(table)!.unknownWrites = ANY_WRITE;
}
