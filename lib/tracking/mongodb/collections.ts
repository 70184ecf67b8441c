import { all, andThen, type MaybePromise } from '../../support/maybe.js';
import type { Footprint } from '../footprint.js';
import { ALL_TABLES, tableName } from '../names.js';
import { Catalog } from '../sql/catalog.js';
import type { Watch } from '../watch.js';
import { type Access, accessOfView, type Namespace } from './access.js';
import { askForList, type Client, type Document } from './driver.js';

/** What a reader must know of a collection. A writer needs none of it, so no write waits for the server to tell. */
interface Definition {
  readonly view?: Access;
  /** The server deletes its documents as time passes. */
  readonly expires: boolean;
  /** Why a write can change other documents than it names, or a filter match other values. */
  readonly irregularity: string | undefined;
}

export interface ReadFootprint extends Footprint {
  /** Why it depends on whole collections, if its collections are the reason. */
  readonly irregularity?: string | undefined;
}

const MAX_CATALOGS = 5000;
/** MongoDB allows 20 views on top of each other. */
const MAX_DEPTH = 21;
const UNKNOWN: ReadFootprint = {
  reads: [ALL_TABLES],
  writes: [],
  readsClock: true,
  irregularity: 'the definition of its collection could not be read',
};

/** The definition of one collection, which is read when a load that has queried it is about to be stored. */
class CollectionCatalog extends Catalog<Definition> {
  constructor(
    watch: Watch,
    private readonly client: Client,
    private readonly namespace: Namespace,
  ) {
    super(watch, namespace.database);
  }

  protected async read(): Promise<Definition> {
    const { database, collection } = this.namespace;
    const [found] = await askForList(this.client, database, { listCollections: 1, filter: { name: collection } });
    const options = (found?.options ?? {}) as Document;
    if (found?.type === 'view')
      return { view: accessOfView(database, options), expires: false, irregularity: 'it reads a view' };
    const indexes = found ? await askForList(this.client, database, { listIndexes: collection }) : [];
    const option = ['capped', 'collation', 'timeseries'].find((name) => options[name]);
    return {
      expires: [options, ...indexes].some(({ expireAfterSeconds }) => expireAfterSeconds !== undefined),
      irregularity: option && `its collection has the option ${option}`,
    };
  }
}

/** Turns the collections that a command names into dependencies. Those of one name in different databases count as one. */
export class Collections {
  private readonly catalogs = new WeakMap<Client, Map<string, CollectionCatalog>>();
  private readonly ignored: ReadonlySet<string>;

  /** A collection's name can have dots and is case-sensitive, so `ignore` is compared as it was given. */
  constructor(
    private readonly watch: Watch,
    ignore: readonly string[] = [],
  ) {
    this.ignored = new Set(ignore);
  }

  namesOf(namespaces: readonly Namespace[]): string[] {
    const watched = namespaces.filter((namespace) => !this.isIgnored(namespace));
    return [...new Set(watched.map(({ collection }) => tableName(collection)))];
  }

  /** With the collections behind its views. */
  readBy(access: Access, client: Client | undefined, depth = 0): MaybePromise<ReadFootprint> {
    const watched = access.reads.filter((namespace) => !this.isIgnored(namespace));
    const { isVolatile, readsClock } = access;
    const own: ReadFootprint = { reads: this.namesOf(watched), writes: [], isVolatile, readsClock };
    if (isVolatile) return own;
    if (!client || depth > MAX_DEPTH) return UNKNOWN;
    const parts = watched.map((namespace) =>
      andThen(this.definitionOf(client, namespace), (definition): MaybePromise<ReadFootprint> => {
        if (!definition) return UNKNOWN;
        const { view, expires, irregularity } = definition;
        if (!view) return { reads: [], writes: [], readsClock: expires, irregularity };
        return andThen(this.readBy(view, client, depth + 1), (behind) => ({ ...behind, irregularity }));
      }),
    );
    return andThen(all(parts), (known) => known.reduce(combine, own));
  }

  private definitionOf(client: Client, namespace: Namespace): MaybePromise<Definition | undefined> {
    const catalogs = this.catalogs.get(client) ?? this.catalogs.set(client, new Map()).get(client)!;
    const key = `${namespace.database}.${namespace.collection}`;
    if (!catalogs.has(key)) {
      if (catalogs.size >= MAX_CATALOGS) catalogs.delete(catalogs.keys().next().value!);
      catalogs.set(key, new CollectionCatalog(this.watch, client, namespace));
    }
    // Here it is the reader that must not go by an outdated definition.
    return catalogs.get(key)!.definitionsFor(true, () => []);
  }

  private isIgnored({ database, collection }: Namespace): boolean {
    return this.ignored.size > 0 && (this.ignored.has(collection) || this.ignored.has(`${database}.${collection}`));
  }
}

function combine(one: ReadFootprint, other: ReadFootprint): ReadFootprint {
  return {
    reads: [...new Set([...one.reads, ...other.reads])],
    writes: [],
    isVolatile: one.isVolatile || other.isVolatile,
    readsClock: one.readsClock || other.readsClock,
    irregularity: one.irregularity ?? other.irregularity,
  };
}
