import { ALL_TABLES, tableName } from '../names.js';
import type { Statement } from './statement.js';

/** What calling a function, or reading through one, may do to any table. */
export type Effect = 'none' | 'reads' | 'writes';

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
  onRead: Effect = 'none';
  /** The kinds of write whose effects are unknown, as with a trigger. */
  unknownWrites = 0;

  /** `name` is as it was declared. A view has no rows of its own. */
  constructor(
    readonly name: string,
    public hasRows: boolean,
  ) {}
}

export const stronger = (a: Effect, b: Effect): Effect => (a === 'writes' || b === 'none' ? a : b);

export interface Footprint {
  /** Names of dependencies. */
  readonly reads: readonly string[];
  readonly writes: readonly string[];
}

export const EVERYTHING: Footprint = { reads: [ALL_TABLES], writes: [ALL_TABLES] };

/** A database's definitions at one time, as far as they decide which tables a statement reads and writes. */
export class Schema {
  readonly relations = new Map<string, Relation>();
  /** Functions and operators by name, and the keywords that can look like a call. */
  readonly functions = new Map<string, Effect>();
  private readonly footprints = new WeakMap<Statement, Footprint>();

  /** `ignored` is in lower case. */
  constructor(private readonly ignored: ReadonlySet<string>) {}

  /** The names in a statement that must have been defined since, if it is valid. */
  missingFrom({ relations, calls }: Statement): string[] {
    return [
      ...[...relations].filter((name) => !this.relations.has(name)),
      ...[...calls].filter((name) => !this.functions.has(name) && !this.relations.has(name)),
    ];
  }

  known(statement: Statement): Footprint | undefined {
    return this.footprints.get(statement);
  }

  footprintOf(statement: Statement): Footprint {
    if (!this.footprints.has(statement)) this.footprints.set(statement, this.trace(statement));
    return this.footprints.get(statement)!;
  }

  private trace(statement: Statement): Footprint {
    const { relations, functions } = this;
    if (statement.isUnknown || [...statement.writes.keys()].some((name) => !relations.has(name))) return EVERYTHING;
    let effect: Effect =
      statement.fetches || [...statement.relations].some((name) => !relations.has(name)) ? 'reads' : 'none';
    const read = new Set<string>();
    for (const word of statement.words) {
      if (relations.has(word)) read.add(word);
      // Without parentheses, only an operator or a function of a row is called, and those are marked by a dot.
      effect = stronger(effect, functions.get(statement.calls.has(word) ? word : `.${word}`) ?? 'none');
    }
    for (const name of read) {
      const relation = relations.get(name);
      if (!relation || this.isIgnored(relation)) continue;
      effect = stronger(effect, relation.onRead);
      for (const other of relation.reads) read.add(other);
    }
    if (effect === 'writes') return EVERYTHING;
    return { reads: effect === 'reads' ? [ALL_TABLES] : this.namesOf(read), writes: this.traceWrites(statement) };
  }

  private traceWrites({ writes, assigned }: Statement): readonly string[] {
    const written = new Set<string>();
    const todo = Array.from(writes, ([table, kinds]) => ({ table, kinds, isDirect: true }));
    const followed = new Set<string>();
    for (const { table, kinds, isDirect } of todo) {
      const relation = this.relations.get(table);
      const step = `${kinds} ${isDirect} ${table}`;
      if (!relation || followed.has(step)) continue;
      followed.add(step);
      written.add(table);
      if (relation.unknownWrites & kinds) return [ALL_TABLES];
      for (const { table: other, on, does, columns } of relation.consequences) {
        const isUntouched = isDirect && columns?.every((column) => !assigned.has(column));
        const isPartOfIgnored = does === undefined && this.isIgnored(relation) && relation.hasRows;
        if (on & kinds && !isUntouched && !isPartOfIgnored)
          todo.push({ table: other, kinds: does ?? kinds, isDirect: false });
      }
    }
    return this.namesOf(written);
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
