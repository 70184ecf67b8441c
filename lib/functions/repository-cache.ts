import type { Core } from '../cache/core/core.js';
import { beginTrackedWrite, vouchForPuts } from '../cache/core/tracked.js';
import { getMany } from '../cache/values/load-many.js';
import { getOrLoad } from '../cache/values/load.js';
import { lookUpFresh } from '../cache/values/lookup.js';
import { VALUE, valueEntry, type ValuePolicy } from '../cache/values/values.js';
import { Draft } from '../cache/writes/draft.js';
import { callKey, type Key, toKey, tryKey } from '../keys/key.js';
import { currentReads, withReads } from '../tracking/context.js';
import { asWrite } from '../verify/activity.js';
import type { IdField } from './id-field.js';
import { confirmsSaveOf } from './read-back.js';
import { LIST_TAG, type Repository } from './repository.js';

const LIST_KEY = callKey('cachedRepository.findAll', '');

/** A repository's reads through the cache, and its writes straight to the source. */
export class RepositoryCache<T, Id, Input> {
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
    return tryKey([this.id.of(record)], this.core.classes);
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
    const record = cached ? cached.value : await this.source.findById(id);
    return asWrite(async () => {
      try {
        return await this.source.deleteById(id);
      } finally {
        await this.evict([key, this.keyOfRecord(record) ?? key], 'repository.deleteById()');
      }
    });
  }

  async evict(keys: readonly string[], source: string): Promise<void> {
    await this.core.write(new Draft().evictKeys(keys).evictTags([LIST_TAG]), source);
  }

  private saving(inputs: readonly Input[], source: string, save: () => Promise<T[]>): Promise<T[]> {
    return asWrite(() => this.saveAndPut(inputs, source, save));
  }

  private async saveAndPut(inputs: readonly Input[], source: string, save: () => Promise<T[]>): Promise<T[]> {
    const { core } = this;
    for (const input of inputs) this.id.check(input);
    const confirms = confirmsSaveOf(inputs);
    const named = inputs.flatMap((input) => this.keyOfRecord(input) ?? []);
    const ticket = this.putsWrites ? await core.beginWrite() : undefined;
    // A failed save may have written some of its records.
    const own = beginTrackedWrite([core]);
    const saved = await withReads(own ?? currentReads(), save).catch(async (error: unknown) => {
      await this.evict(named, source);
      throw error;
    });
    const identified = saved.filter((record) => this.keyOfRecord(record) !== undefined);
    const rows = ticket && (await withReads(own ?? currentReads(), () => this.readBack(identified)));
    const draft = new Draft(ticket).evictTags([LIST_TAG]);
    for (const record of identified) {
      const key = this.keyOfRecord(record)!;
      const row = rows?.get(key);
      if (row && confirms(record, row))
        draft.put(key, VALUE, valueEntry(core, row, this.policyFor(this.id.of(record)), undefined));
      else draft.evictKeys([key]);
    }
    if (identified.length < saved.length) {
      draft.evictAll();
      core.reportOnce('id', () =>
        this.id.missing(
          'Each such save clears the cache. Let save return the record, and name its id in the option id.',
        ),
      );
    }
    draft.evictKeys(named.filter((key) => !draft.puts.has(key)));
    await core.write(await vouchForPuts(core, draft, own), source);
    return saved;
  }

  /** What a save returns may be only its input, as with TypeORM. If the read fails, the save has still succeeded. */
  private async readBack(saved: readonly T[]): Promise<Map<string, unknown> | undefined> {
    const ids = saved.map((record) => this.id.of(record) as Id);
    try {
      if (ids.length < 2)
        return ids.length === 0 ? undefined : new Map([[this.keyOf(ids[0]), await this.source.findById(ids[0]!)]]);
      return new Map(Array.from(await this.loadMany(ids), ([key, row]) => [toKey(key, this.core.classes), row]));
    } catch {
      return undefined;
    }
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
      // "Not found" ends with any write, which may create the record under another spelling of this id.
      tagsOf: (record) => (record === null ? [LIST_TAG] : []),
      unless: (record) => this.id.isAlias(id, record),
    };
  }
}
