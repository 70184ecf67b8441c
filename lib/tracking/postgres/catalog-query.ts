import { CLOCK, functionCause, Relation, Schema, triggerCause, VOLATILE, WRITES } from '../sql/schema.js';
import { ANY_WRITE, DELETE, INSERT, TRUNCATE, UPDATE } from '../sql/write-kinds.js';
import { addFunctions, type FunctionRow, type Functions, type Oid } from './functions.js';
import { actionsFrom, addTables, type ListsOf, type TableLists, TABLES_COLUMNS } from './tables-query.js';

/** One row, from the catalog alone, so that no lock on a table can hold it up. */
export const CATALOG_QUERY: string = `SELECT
  to_json(current_setting('standard_conforming_strings') = 'off') AS backslashes,
  (SELECT json_agg(json_build_array(relname, relkind)) FROM pg_class WHERE relkind IN ('r', 'p', 'v', 'm', 'f', 'S')) AS relations,
  (SELECT json_agg(word) FROM pg_get_keywords()) AS keywords,
  (SELECT json_agg(DISTINCT typname) FROM pg_type WHERE typrelid = 0 AND typelem = 0) AS types,
  (SELECT json_agg(json_build_array(
      p.oid, proname, provolatile,
      pronamespace IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace) OR lanname IN ('c', 'internal'),
      pronargs > 0 AND EXISTS (SELECT FROM pg_type t WHERE t.oid = proargtypes[0] AND t.typrelid <> 0),
      CASE WHEN lanname IN ('sql', 'plpgsql') AND pronamespace NOT IN ('pg_catalog'::regnamespace, 'information_schema'::regnamespace)
        THEN nullif(prosrc, '') END,
      provolatile = 'i' AND p.oid IN (SELECT objid FROM pg_depend WHERE deptype = 'e' AND classid = 'pg_proc'::regclass)))
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang) AS functions,
  (SELECT json_agg(json_build_array(oprname, oprcode::oid)) FROM pg_operator WHERE oprnamespace <> 'pg_catalog'::regnamespace) AS operators,
  (SELECT json_agg(json_build_array(p.relname, c.relname)) FROM pg_inherits
    JOIN pg_class p ON p.oid = inhparent JOIN pg_class c ON c.oid = inhrelid WHERE c.relkind IN ('r', 'p', 'f')) AS children,
  
  (SELECT json_agg(json_build_array(relname, tgtype, tgfoid, tgname)) FROM pg_trigger
    JOIN pg_class c ON c.oid = tgrelid WHERE NOT tgisinternal) AS triggers,
  (SELECT json_agg(relname) FROM pg_rewrite JOIN pg_class c ON c.oid = ev_class WHERE ev_type <> '1') AS ruled,
  (SELECT json_agg(DISTINCT jsonb_build_array(relname, found[2]))
    FROM (SELECT ev_class, ev_action::text FROM pg_rewrite WHERE oid >= 16384 AND ev_type = '1' UNION ALL SELECT polrelid, polqual::text FROM pg_policy) t (relation, tree)
    JOIN pg_class c ON c.oid = relation AND relkind <> 'm',
    regexp_matches(tree, '(:funcid ([0-9]+)|SQLVALUEFUNCTION :op [0-8] )', 'g') found) AS calls,
  (SELECT json_agg(DISTINCT jsonb_build_array(owner.relname, o.isread AND owner.relkind <> 'm', used.relname,
      CASE refclassid WHEN 'pg_proc'::regclass THEN refobjid WHEN 'pg_operator'::regclass THEN op.oprcode::oid END))
    FROM (
      SELECT tableoid, oid, ev_class, true FROM pg_rewrite UNION ALL SELECT tableoid, oid, polrelid, true FROM pg_policy UNION ALL
      SELECT tableoid, oid, adrelid, false FROM pg_attrdef UNION ALL SELECT tableoid, oid, conrelid, false FROM pg_constraint WHERE contype = 'c'
    ) o (class, id, relation, isread)
    JOIN pg_depend ON classid = o.class AND objid = o.id
    JOIN pg_class owner ON owner.oid = o.relation
    LEFT JOIN pg_class used ON refclassid = 'pg_class'::regclass AND used.oid = refobjid AND used.oid <> owner.oid
    LEFT JOIN pg_operator op ON refclassid = 'pg_operator'::regclass AND op.oid = refobjid) AS uses,${TABLES_COLUMNS}`;

/** The columns of that row. Their names are in lower case, which no driver's setting changes. */
interface Lists extends TableLists {
  relations: [name: string, kind: string];
  keywords: string;
  types: string;
  functions: FunctionRow;
  /** What views and policies call, built-in functions included. Without an id it is a keyword such as CURRENT_DATE. */
  calls: [relation: string, Oid | null];
  operators: [symbol: string, Oid];
  children: [parent: string, child: string];

  triggers: [table: string, type: number, Oid, name: string];
  ruled: string;
  uses: [owner: string, onRead: boolean, relation: string | null, Oid | null];
}

export type CatalogRow = ListsOf<Lists> & {
  readonly backslashes: boolean;
};

/** They change with no write. */
const LIVE_VIEWS = /^pg_(stat|locks$|replication_slots$)/;
/** The bits of `tgtype`. */
const TRIGGER_KINDS = [
  [4, INSERT],
  [8, DELETE],
  [16, UPDATE],
  [32, TRUNCATE],
] as const;

export function schemaFrom(row: CatalogRow, ignored: ReadonlySet<string>): Schema {
  const schema = new Schema('postgres', ignored);
  const { relations } = schema;
  for (const [name, kind] of row.relations ?? []) {
    if (!relations.has(name)) relations.set(name, new Relation(name, false));
    relations.get(name)!.hasRows ||= kind !== 'v';
    if (kind === 'S' || LIVE_VIEWS.test(name)) relations.get(name)!.onRead |= VOLATILE;
  }
  for (const word of [...(row.keywords ?? []), ...(row.types ?? [])]) schema.functions.set(word, 0);
  const functions = addFunctions(schema, row.functions ?? [], row.operators ?? []);
  addParts(schema, row, functions);
  addWriteRules(schema, row, functions);
  addTables(schema, row, functions);
  return schema;
}

/** Partitions, and what views, policies, defaults and checks are made of. */
function addParts({ relations }: Schema, row: CatalogRow, functions: Functions): void {
  const views = new Set(row.relations?.filter(([, kind]) => kind === 'v').map(([name]) => name));
  for (const [parent, child] of row.children ?? []) {
    relations.get(parent)?.reads.push(child);
    relations.get(parent)?.consequences.push({ table: child, on: ANY_WRITE });
  }
  for (const [name, oid] of row.calls ?? []) {
    const owner = relations.get(name);
    if (owner) owner.onRead |= oid === null ? CLOCK : (functions.get(oid)?.effects ?? 0) & (CLOCK | VOLATILE);
  }
  for (const [name, onRead, used, oid] of row.uses ?? []) {
    const owner = relations.get(name);
    const { effects = 0, name: called = '' } = (oid && functions.get(oid)) || {};
    if (!owner) continue;
    if (effects & WRITES) [owner.unknownWrites, owner.cause] = [ANY_WRITE, functionCause(called)];
    if (onRead) owner.onRead |= effects;
    if (onRead && used !== null) owner.reads.push(used);
    if (views.has(name) && used !== null) owner.consequences.push({ table: used, on: ANY_WRITE });
  }
}

function addWriteRules({ relations }: Schema, row: CatalogRow, functions: Functions): void {
  for (const [parent, table, columns, , onDelete, onUpdate] of row.keys ?? []) {
    const relation = relations.get(parent);
    relation?.consequences.push({ table, on: TRUNCATE, does: TRUNCATE });
    relation?.addCascade({ table, ...actionsFrom(onDelete, onUpdate) }, columns);
  }
  for (const [table, type, oid, name] of row.triggers ?? []) {
    const relation = relations.get(table);
    if (!relation || functions.get(oid)?.isHarmlessTrigger) continue;
    for (const [bit, kind] of TRIGGER_KINDS) if (type & bit) relation.unknownWrites |= kind;
    relation.cause ??= triggerCause(`trigger "${name}" (function "${functions.get(oid)?.name}")`, table);
  }
  for (const table of row.ruled ?? []) {
    const relation = relations.get(table);
    if (relation) [relation.unknownWrites, relation.cause] = [ANY_WRITE, triggerCause('a rule', table)];
  }
}
