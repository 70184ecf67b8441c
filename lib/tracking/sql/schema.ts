import { hash } from 'node:crypto';
import { type Cause, EVERYTHING, type Footprint } from '../footprint.js';
import { ALL_TABLES, tableName } from '../names.js';
import { RowPlan } from '../rows/index.js';
import type { Column, RowCatalog, Table } from '../rows/tables.js';
import type { Cascade } from '../rows/tables.js';
import type { Statement } from './statement.js';
import type { Dialect } from './tokens.js';
import { DELETE, UPDATE } from './write-kinds.js';

/** What calling a function, or reading through one, may do, as bits. The first two are about any table. */
export const READS = 1;
export const WRITES = 2;
export const VOLATILE = 4;
export const CLOCK = 8;

/** A write to one relation that makes a write to another. */
export interface Consequence {
  readonly table: string;
  /** The kinds of write that cause it, and those that it is. Without `does`, it is of the same kind. */
  readonly on: number;
  readonly does?: number;
  /** An update causes it only if it sets one of these. */
  readonly columns?: readonly string[];
}

/** A table or view. Those of one name in different schemas count as one. */
export class Relation {
  /** The relations that are read through it: a view's, a policy's, its partitions. */
  readonly reads: string[] = [];
  readonly consequences: Consequence[] = [];
  onRead = 0;
  /** What makes a read or a write of it count as a write to all tables. */
  cause: Cause | undefined;
  /** The kinds of write whose effects are unknown, as with a trigger. */
  unknownWrites = 0;

  /** `name` is as it was declared. A view has no rows of its own. */
  constructor(
    readonly name: string,
    public hasRows: boolean,
  ) {}

  /** For a foreign key of `table` that refers to this relation: to these `columns`, or to any if they are not known. */
  addCascade(
    { table, onDelete, onUpdate }: Pick<Cascade, 'table' | 'onDelete' | 'onUpdate'>,
    columns?: readonly string[],
  ): void {
    if (onUpdate) this.consequences.push({ table, on: UPDATE, does: UPDATE, ...(columns && { columns }) });
    if (onDelete) this.consequences.push({ table, on: DELETE, does: onDelete === 'delete' ? DELETE : UPDATE });
  }
}

export const functionCause = (name: string): Cause => ({
  name: `function "${name}"`,
  fix: 'If it writes nothing, declare it STABLE. Otherwise make its writes as statements of the application.',
});

export const triggerCause = (name: string, table: string): Cause => ({
  name: `${name} of table "${table}"`,
  fix: 'Make its writes as statements of the application, or use keys and tags in place of track for this database.',
});

export const otherDatabaseCause = (name: string): Cause => ({
  name: `a statement on the database "${name}"`,
  fix: 'Run it on a connection that has that database as its default.',
});

/** For a statement of which nothing is known but its kind. */
export function unknownFootprint({ command }: Statement): Footprint {
  const fix = 'Use plain SELECT, INSERT, UPDATE and DELETE statements where requests run it.';
  return { ...EVERYTHING, cause: { name: command.replace(/^[A-Z]/, 'a $&'), fix, isCommand: true } };
}

/** Of all the texts whose plans are kept. A plan takes about forty times the memory of its text. */
const MAX_PLANNED_LENGTH = 200_000;
const NONE: readonly string[] = [];

/** A database's definitions at one time, as far as they decide which tables a statement reads and writes. */
export class Schema implements RowCatalog {
  readonly relations = new Map<string, Relation>();
  /** Functions and operators by name, and the keywords that can look like a call. */
  readonly functions = new Map<string, number>();
  private readonly footprints = new WeakMap<Statement, Footprint>();

  /** The other databases of a MySQL server, of whose tables nothing is known. */
  readonly otherDatabases = new Set<string>();
  /** Those of its relations whose rows can be told apart. */
  readonly tables = new Map<string, Table>();
  /** Aggregates, window functions, and functions that return a set. */
  readonly nonScalar = new Set<string>();
  private readonly plans = new Map<Statement, RowPlan>();
  private plannedLength = 0;

  /** `ignored` is in lower case. */
  constructor(
    readonly dialect: Dialect,
    private readonly ignored: ReadonlySet<string>,
  ) {}

  /** Equal for two schemas that give a row the same names. */
  get keyColumns(): string {
    const keysOf = ({ columns }: Table): string[] =>
      [...columns].flatMap(([name, { isKey, type }]) => (isKey ? `${name} ${type}` : []));
    return hash(
      'sha256',
      JSON.stringify([...this.tables].map(([name, table]) => JSON.stringify([name, keysOf(table).sort()])).sort()),
      'base64url',
    );
  }

  isScalar(name: string): boolean {
    return this.functions.has(name) && !this.nonScalar.has(name);
  }

  /** Adds a table without keys, for a relation that is already known. */
  addTable(key: string, columns: ReadonlyMap<string, Column>, insertOrder = [...columns.keys()]): Table {
    const [dependency] = this.namesOf([key]);
    const table = { dependency, columns, insertOrder, primaryKey: undefined, stamped: new Set<string>(), cascades: [] };
    this.tables.set(key, table);
    return table;
  }

  planOf(statement: Statement): RowPlan {
    const { plans } = this;
    const known = plans.get(statement);
    if (known) return known;
    const plan = new RowPlan(statement.tokens(), this);
    if (this.plannedLength > MAX_PLANNED_LENGTH) plans.clear();
    this.plannedLength = (plans.size === 0 ? 0 : this.plannedLength) + 100 + statement.text.length;
    if (statement.text.length < MAX_PLANNED_LENGTH / 10) plans.set(statement, plan);
    return plan;
  }

  /** The names in a statement that must have been defined since, if it is valid. */
  missingFrom(statement: Statement): readonly string[] {
    const { relations, calls } = statement;
    if (this.footprints.has(statement)) return NONE;
    return [
      ...[...relations].filter((name) => !this.relations.has(name)),
      ...[...calls].filter((name) => !this.functions.has(name) && !this.relations.has(name)),
    ];
  }

  footprintOf(statement: Statement): Footprint {
    if (!this.footprints.has(statement)) this.footprints.set(statement, this.trace(statement));
    return this.footprints.get(statement)!;
  }

  private trace(statement: Statement): Footprint {
    const { relations, functions } = this;
    if (statement.isUnknown) return unknownFootprint(statement);
    const other = this.otherDatabaseOf(statement);
    if (other && statement.mayWrite) return { ...EVERYTHING, cause: otherDatabaseCause(other) };
    const missing = [...statement.writes.keys()].find((name) => !relations.has(name));
    const fix = 'If it is a temporary table, use a WITH query in its place.';
    if (missing)
      return { ...EVERYTHING, cause: { name: `a write to "${missing}", which is not in the catalog,`, fix } };
    let effects =
      other || statement.fetches || [...statement.relations].some((name) => !relations.has(name)) ? READS : 0;
    const read = new Set<string>();
    for (const word of statement.words) {
      if (relations.has(word)) read.add(word);
      // Without parentheses, only an operator or a function of a row is called, and those are marked by a dot.
      effects |= functions.get(statement.calls.has(word) ? word : `.${word}`) ?? 0;
      if (effects & WRITES) return { ...EVERYTHING, cause: functionCause(word) };
    }
    for (const name of read) {
      const relation = relations.get(name);
      if (!relation || this.isIgnored(relation)) continue;
      effects |= relation.onRead;
      if (effects & WRITES) return { ...EVERYTHING, cause: relation.cause };
      for (const other of relation.reads) read.add(other);
    }
    const { writes, cause } = this.traceWrites(statement);
    // A write to an ignored table, such as a log, may well have a time or a random id.
    const isQuery = statement.writes.size === 0;
    return {
      reads: effects & READS ? [ALL_TABLES] : this.namesOf(read),
      writes,
      cause,
      isVolatile: isQuery && (statement.isVolatile || (effects & VOLATILE) !== 0),
      readsClock: isQuery && (statement.readsClock || (effects & CLOCK) !== 0),
    };
  }

  otherDatabaseOf({ qualifiers }: Pick<Statement, 'qualifiers'>): string | undefined {
    return [...qualifiers].find((name) => this.otherDatabases.has(name));
  }

  private traceWrites({ writes, assigned }: Statement): Pick<Footprint, 'writes' | 'cause'> {
    const written = new Set<string>();
    const todo = Array.from(writes, ([table, kinds]) => ({ table, kinds, isDirect: true }));
    const followed = new Set<string>();
    for (const { table, kinds, isDirect } of todo) {
      const relation = this.relations.get(table);
      const step = `${kinds} ${isDirect} ${table}`;
      if (!relation || followed.has(step)) continue;
      followed.add(step);
      written.add(table);
      if (relation.unknownWrites & kinds) return { writes: [ALL_TABLES], cause: relation.cause };
      for (const { table: other, on, does, columns } of relation.consequences) {
        const isUntouched = isDirect && columns?.every((column) => !assigned.has(column));
        const isPartOfIgnored = does === undefined && this.isIgnored(relation) && relation.hasRows;
        if (on & kinds && !isUntouched && !isPartOfIgnored)
          todo.push({ table: other, kinds: does ?? kinds, isDirect: false });
      }
    }
    return { writes: this.namesOf(written) };
  }

  private namesOf(keys: Iterable<string>): string[] {
    const relations = [...keys].flatMap((key) => this.relations.get(key) ?? []);
    return relations
      .filter((relation) => relation.hasRows && !this.isIgnored(relation))
      .map(({ name }) => tableName(name));
  }

  private isIgnored({ name }: Relation): boolean {
    return this.ignored.has(name.toLowerCase());
  }
}
