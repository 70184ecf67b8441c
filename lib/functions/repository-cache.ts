import type { Core } from '../cache/core/core.js';
import { getMany } from '../cache/values/load-many.js';
import { lookUpFresh } from '../cache/values/lookup.js';
import { getOrLoad } from '../cache/values/value-reader.js';
import { VALUE, valueEntry, type ValuePolicy } from '../cache/values/values.js';
import { type CallOutcome, runWrite } from '../cache/write.js';
import { ChangeSet } from '../cache/writes/change-set.js';
import { callKey, type Key, toKey, tryKey } from '../keys/key.js';
import type { IdField } from './id-field.js';
import { confirmsSaveOf, ReadBacks, tryInspect, tryRead } from './read-back.js';
import { LIST_TAG, type Repository } from './repository.js';

const LIST_KEY = callKey('cachedRepository.findAll', '');
/** The records of a larger `saveAll` are only evicted. */
const MAX_READ_BACK = 100;

/** A repository's reads through the cache, and its writes straight to the source. */
export class RepositoryCache<T, Id, Input> {
  private readonly readBacks = new ReadBacks();

  constructor(
    private readonly source: Repository<T, Id, Input>,
    private readonly core: Core,
    readonly id: IdField,
    private readonly putsWrites: boolean,
  ) {}

  /** The key that the template `'{params.id}'` gives for this id. */
  keyOf(id: unknown): string {
    return toKey([id], this.core.classes);
  }

  keyOfRecord(record: unknown): string | undefined {
    return tryInspect(() => tryKey([this.id.of(record)], this.core.classes));
  }

  async findById(id: Id): Promise<T | null | undefined> {
    return getOrLoad(this.core, this.keyOf(id), () => this.source.findById(id), this.policyFor(id)) as
      T | null | undefined;
  }

  /** By the key of each id asked. */
  async findByIds(ids: readonly Id[]): Promise<Map<string, T>> {
    const load = async (missing: Key[]): Promise<Map<Key, unknown>> => this.loadMany(missing.flat() as Id[]);
    const found = await getMany(
      this.core,
      ids.map((id) => [id] as Key),
      load,
      (key) => this.policyFor((key as Id[])[0]),
    );
    return new Map(
      [...found]
        .filter(([, record]) => record !== null)
        .map(([key, record]) => [toKey(key, this.core.classes), record as T]),
    );
  }

  async findAll(): Promise<T[]> {
    const policy = { life: this.core.settings.life, tags: [LIST_TAG] };
    return getOrLoad(this.core, LIST_KEY, () => this.source.findAll(), policy) as T[];
  }

  async save(record: Input): Promise<T> {
    return (await this.saving([record], 'repository.save()', async () => [await this.source.save(record)]))[0]!;
  }

  saveAll(records: readonly Input[]): Promise<T[]> {
    return this.saving(records, 'repository.saveAll()', async () => {
      if (this.source.saveAll) return [...(await this.source.saveAll([...records]))];
      const saved: T[] = [];
      for (const record of records) saved.push(await this.source.save(record));
      return saved;
    });
  }

  async deleteById(id: Id): Promise<unknown> {
    const key = this.keyOf(id);
    // The id may be another spelling of the one that the record is cached under.
    const cached = await lookUpFresh(this.core, key, this.policyFor(id), true);
    const found = cached ?? (await tryRead(async () => ({ value: await this.source.findById(id) })));
    const addTo = (changes: ChangeSet): void => {
      changes.evictKeys([key, this.keyOfRecord(found?.value) ?? key]).evictTags([LIST_TAG]);
      // The lookup failed, so the record could be under any key.
      if (!found) changes.evictAll();
    };
    return runWrite('repository.deleteById()', [{ core: this.core, addTo }], () => this.source.deleteById(id));
  }

  async evict(keys: readonly string[], source: string): Promise<void> {
    await this.core.write(new ChangeSet().evictKeys(keys).evictTags([LIST_TAG]), source);
  }

  /** Saves, evicts, and only then reads the records back and puts them. */
  private async saving(inputs: readonly Input[], source: string, save: () => Promise<T[]>): Promise<T[]> {
    const { core } = this;
    for (const input of inputs) this.id.check(input);
    // In PostgreSQL a failed read would abort the caller's transaction.
    const readsBack = this.putsWrites && inputs.length <= MAX_READ_BACK && !core.isInTransaction;
    const confirms = readsBack ? confirmsSaveOf(inputs) : undefined;
    const inputKeys = inputs.flatMap((input) => this.keyOfRecord(input) ?? []);
    const records = new Map<string | undefined, T>();

    // A failed save may have written some of its records.
    const evict = (changes: ChangeSet, { result = [] }: CallOutcome<T[]>): void => {
      for (const record of result) records.set(this.keyOfRecord(record), record);
      const keys = [...inputKeys, ...records.keys()];
      if (keys.every((key) => key !== undefined)) return void changes.evictKeys(keys).evictTags([LIST_TAG]);
      const fix = 'Each such save clears the cache. Let save return the record, and name its id in the option id.';
      core.reportOnce('id', () => this.id.missing(fix));
      changes.evictAll();
    };
    const saved = await runWrite(source, [{ core, addTo: evict }], save);
    if (!confirms || saved.length === 0 || records.has(undefined)) return saved;

    const put = (changes: ChangeSet, { result: rows = [] }: CallOutcome<unknown[] | undefined>): void => {
      for (const row of rows) {
        const key = this.keyOfRecord(row);
        if (records.has(key) && confirms(records.get(key), row))
          changes.put(key!, VALUE, valueEntry(core, row, this.policyFor(this.id.of(row)), undefined));
      }
    };
    const readBack = (): Promise<unknown[] | undefined> => this.readBacks.run((isLate) => this.readBack(saved, isLate));
    await runWrite(source, [{ core, puts: true, addTo: put }], readBack);
    return saved;
  }

  /** Runs one query at a time. */
  private async readBack(saved: readonly T[], isLate: () => boolean): Promise<unknown[]> {
    const { source } = this;
    const ids = saved.map((record) => this.id.of(record) as Id);
    if (ids.length > 1 && source.findByIds) return [...(await source.findByIds(ids))];
    const rows: unknown[] = [];
    for (const id of ids) if (!isLate()) rows.push(await source.findById(id));
    return rows;
  }

  private async loadMany(ids: Id[]): Promise<Map<Key, unknown>> {
    const { source } = this;
    const records = (await source.findByIds?.(ids))?.filter((record) => record !== null && record !== undefined);
    const found = new Map<string | undefined, unknown>(records?.map((record) => [this.keyOfRecord(record), record]));
    const asked = new Set(ids.map((id) => this.keyOf(id)));
    // A record that matches no id came for another spelling, and only a lookup by id can tell for which.
    const oneByOne = !records || [...found.keys()].some((key) => !asked.has(key!));
    const values = await Promise.all(
      ids.map((id) => found.get(this.keyOf(id)) ?? (oneByOne ? source.findById(id) : undefined)),
    );
    return new Map(ids.map((id, index) => [[id] as Key, values[index]]));
  }

  private policyFor(id: unknown): ValuePolicy {
    return {
      life: this.core.settings.life,
      tags: undefined,
      // "Not found" is invalidated by any write, which may create the record under another spelling of this id.
      tagsOf: (record) => (record === null ? [LIST_TAG] : []),
      unless: (record) => this.id.isAlias(id, record),
    };
  }
}
