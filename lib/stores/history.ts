import { ownText, sizeOfText } from '../support/bytes.js';

const MAX_GENERATION_BYTES = 1024 * 1024;
/** Two generations are kept, so the history takes a sixteenth of a small store. */
const GENERATIONS_PER_STORE = 32;
const BYTES_PER_NAME = 48;
const BYTES_PER_TABLE = 200;

/** The memory that all caches of one store have for remembering what changed. It counts in the store's bound. */
export class History {
  private readonly generationBytes: number;
  private newerBytes = 0;
  private olderBytes = 0;
  private readonly tables = new Set<ChangedNames>();

  constructor(storeBytes: number) {
    this.generationBytes = Math.min(storeBytes / GENERATIONS_PER_STORE, MAX_GENERATION_BYTES);
  }

  get bytes(): number {
    return this.newerBytes + this.olderBytes;
  }

  /** Makes room for one more name in `changedNames`. */
  reserve(changedNames: ChangedNames, name: string): void {
    if (this.newerBytes > this.generationBytes) this.age();
    this.newerBytes += BYTES_PER_NAME + sizeOfText(name) + (this.tables.has(changedNames) ? 0 : BYTES_PER_TABLE);
    this.tables.add(changedNames);
  }

  /** Forgets the older generation. */
  age(): void {
    for (const changedNames of this.tables) if (!changedNames.age()) this.tables.delete(changedNames);
    this.olderBytes = this.newerBytes;
    this.newerBytes = 0;
  }
}

/** The position at which each name last changed. The oldest names are forgotten, and then count as just changed. */
export class ChangedNames {
  latest = 0;
  private forgotten = 0;
  private older: Map<string, number> | undefined;
  private olderUpTo = 0;
  private newer: Map<string, number> | undefined;

  constructor(private readonly history: History) {}

  add(name: string, position: number): void {
    const isKnown = this.newer?.has(name) ?? false;
    if (!isKnown) this.history.reserve(this, name);
    this.newer ??= new Map();
    this.newer.set(isKnown ? name : ownText(name), position);
    this.latest = position;
  }

  changed(name: string, since: number): boolean {
    return this.latest > since && (this.newer?.get(name) ?? this.older?.get(name) ?? this.forgotten) > since;
  }

  /** Says whether it still holds any name. */
  age(): boolean {
    this.forgotten = this.olderUpTo;
    this.older = this.newer;
    this.olderUpTo = this.latest;
    this.newer = undefined;
    return this.older !== undefined;
  }
}
