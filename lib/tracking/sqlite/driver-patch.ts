/*
 * The connections of one driver share the methods of their statements. So those are patched once, and each call is handed
 * to the watchers of its own connection, however many other connections are watched.
 */
import { noop } from '../../support/maybe.js';
import { hasMethods } from '../../support/options.js';
import { ownerOf, patch } from '../sql/patch.js';
import type { DatabaseWatch } from './database-watch.js';
import { OtherConnections } from './other-connections.js';

type AnyMethod = (this: object, ...args: unknown[]) => unknown;

/** better-sqlite3's statements have the first two, and those of node:sqlite the third. */
interface Prepared {
  readonly database?: object;
  readonly source?: string;
  readonly sourceSQL?: string;
}

const RUNNERS = ['run', 'get', 'all', 'iterate'];

const drivers = new WeakMap<object, DriverPatch>();

export class DriverPatch {
  private readonly watches = new Map<object, DatabaseWatch[]>();
  /** Of each statement that was prepared while the patch was on. */
  private readonly origins = new WeakMap<object, { readonly database: object; readonly text: string }>();
  private readonly others = new OtherConnections();
  /** libsql's `all` calls `iterate`. */
  private running: object | undefined;
  private undo: (() => void)[] = [];

  private constructor(private readonly statements: object) {}

  /** `statements` is the prototype of the database's statements. Gives the function that stops the watching. */
  static watch(database: object, statements: object, watch: DatabaseWatch): () => void {
    if (!drivers.has(statements)) drivers.set(statements, new DriverPatch(statements));
    return drivers.get(statements)!.add(database, watch);
  }

  private add(database: object, watch: DatabaseWatch): () => void {
    const { watches, statements } = this;
    if (watches.size === 0) {
      const runners = RUNNERS.filter((name) => hasMethods(statements, name));
      this.undo = runners.map((name) => patch<AnyMethod>(statements, name, (run) => this.runner(name, run)));
      const prototype = Reflect.getPrototypeOf(database);
      const holder = hasMethods(prototype, 'prepare') ? ownerOf(prototype!, 'prepare') : database;
      this.undo.push(patch<AnyMethod>(holder, 'prepare', (prepare) => this.preparer(prepare)));
    }
    watches.set(database, [...(watches.get(database) ?? []), watch]);
    return () => {
      const others = watches.get(database)!.filter((each) => each !== watch);
      if (others.length > 0) watches.set(database, others);
      else watches.delete(database);
      if (watches.size === 0) for (const step of this.undo.splice(0)) step();
    };
  }

  private preparer(prepare: AnyMethod): AnyMethod {
    const { origins, watches } = this;
    return function (...args) {
      try {
        const statement = prepare.apply(this, args) as object;
        origins.set(statement, { database: this, text: String(args[0]) });
        return statement;
      } catch (error) {
        for (const watch of watches.get(this) ?? []) if (!watch.isAsking) watch.failed();
        throw error;
      }
    };
  }

  private runner(name: string, run: AnyMethod): AnyMethod {
    const call = (statement: Prepared, args: unknown[]): unknown => {
      const origin = this.origins.get(statement);
      const database = origin?.database ?? statement.database;
      // One that does not say where it is from may be from any connection.
      const watches = database ? this.watches.get(database) : [...this.watches.values()].flat();
      const text = origin?.text ?? statement.source ?? statement.sourceSQL;
      if (!watches) this.others.note(database!, text, this.watches);
      if (!watches || statement === this.running) return run.apply(statement, args);
      if (name !== 'run' || !watches.every((watch) => watch.isCounted(text)))
        return this.watched(name, run, statement, args, text, watches);
      try {
        return run.apply(statement, args);
      } catch (error) {
        for (const watch of watches) watch.failed();
        throw error;
      }
    };
    return function (...args) {
      return call(this, args);
    };
  }

  private watched(
    name: string,
    run: AnyMethod,
    statement: object,
    args: unknown[],
    text: string | undefined,
    watches: readonly DatabaseWatch[],
  ): unknown {
    const runAlone = (): unknown => {
      const { running } = this;
      this.running = statement;
      try {
        return run.apply(statement, args);
      } finally {
        this.running = running;
      }
    };
    const through = (inner: () => unknown, watch: DatabaseWatch) => (): unknown => {
      const result = watch.run(text, inner, { statement, method: name, args });
      return name === 'iterate' ? watchIterator(result as Iterator<unknown>, statement, watch, text) : result;
    };
    const isOwn = watches.some((watch) => watch.isAsking);
    return (isOwn ? runAlone : watches.reduce(through, runAlone))();
  }
}

/** The statement runs as it is iterated, and a write is committed when that ends. */
function watchIterator(
  iterator: Iterator<unknown>,
  statement: object,
  watch: DatabaseWatch,
  text: string | undefined,
): Iterator<unknown> {
  const close = watch.opened(iterator, statement, text);
  const step = (name: 'next' | 'return') => (): IteratorResult<unknown> => {
    let result: IteratorResult<unknown> | undefined;
    try {
      result = iterator[name]?.() ?? { done: true, value: undefined };
      return result;
    } finally {
      if (!result) watch.failed();
      if (result?.done !== false) watch.run(text, noop);
      // libsql's has no `return`, and stays open until it is collected.
      if (result?.done !== false && iterator[name]) close();
    }
  };
  const own = {
    next: { value: step('next') },
    return: { value: step('return') },
    [Symbol.iterator]: { value: () => watched },
  };
  const watched = Object.create(iterator, own) as Iterator<unknown>;
  return watched;
}
