import { randomInt } from 'node:crypto';

const MIN_ROWS = 8;
/** No name has this hash. */
const FREE = 0;

/**
 * A map from names to values, in the order of their arrival, for indexes that outgrow the processor's caches.
 * A Map fetches every name on a bucket's chain, and all its names again each time that deletions have used up its
 * table. This one searches a run of hashes, and fetches a name only where the hash is the same.
 */
export class NameTable<Value> {
  /** Pairs of a hash and its row. A search starts at the cell that the hash names, and ends at a free one. */
  private cells = new Int32Array(MIN_ROWS * 4);
  /** Pairs of a name and its value. A deleted pair leaves a gap until the next rebuild. */
  private rows = emptyRows<Value>(MIN_ROWS);
  /** The index in `rows` for the next pair. */
  private end = 0;
  private size = 0;
  private lastName: string | undefined;
  private lastHash = FREE;

  constructor(private readonly hash: (name: string) => number = seededHash()) {}

  get(name: string): Value | undefined {
    const cell = this.cellOf(name, this.hashOf(name));
    return this.cells[cell] === FREE ? undefined : (this.rows[this.cells[cell + 1]! + 1] as Value);
  }

  set(name: string, value: Value): void {
    if (this.end === this.rows.length) this.rebuild();
    const { cells, rows } = this;
    const hash = this.hashOf(name);
    const cell = this.cellOf(name, hash);
    if (cells[cell] === FREE) {
      cells[cell] = hash;
      cells[cell + 1] = this.end;
      rows[this.end] = name;
      this.end += 2;
      this.size++;
    }
    rows[cells[cell + 1]! + 1] = value;
  }

  delete(name: string): void {
    const { cells, rows } = this;
    const cell = this.cellOf(name, this.hashOf(name));
    if (cells[cell] === FREE) return;
    const row = cells[cell + 1]!;
    rows[row] = rows[row + 1] = undefined;
    this.free(cell);
    if (--this.size * 16 < rows.length && rows.length > MIN_ROWS * 2) this.rebuild();
  }

  /** Oldest first. The name that it has just given may be deleted. */
  *keys(): IterableIterator<string> {
    const { rows, end } = this;
    for (let row = 0; row < end; row += 2) if (rows[row] !== undefined) yield rows[row] as string;
  }

  /** Several operations in a row are usually about one name. */
  private hashOf(name: string): number {
    if (name !== this.lastName) {
      this.lastName = name;
      this.lastHash = this.hash(name);
    }
    return this.lastHash;
  }

  /** The cell of this name, or else the free one that it would get. */
  private cellOf(name: string, hash: number): number {
    const { cells, rows } = this;
    const mask = cells.length - 2;
    let cell = hash & mask;
    while (cells[cell] !== FREE && (cells[cell] !== hash || rows[cells[cell + 1]!] !== name)) cell = (cell + 2) & mask;
    return cell;
  }

  /** A free cell would end the search for the names behind it too soon, so those move up. */
  private free(gap: number): void {
    const { cells } = this;
    const mask = cells.length - 2;
    for (let cell = (gap + 2) & mask; cells[cell] !== FREE; cell = (cell + 2) & mask) {
      const searchStartsAfterGap = ((cell - (cells[cell]! & mask)) & mask) < ((cell - gap) & mask);
      if (searchStartsAfterGap) continue;
      cells[gap] = cells[cell]!;
      cells[gap + 1] = cells[cell + 1]!;
      gap = cell;
    }
    cells[gap] = FREE;
  }

  /** Closes the gaps between the rows, and leaves room for at least half as many again. */
  private rebuild(): void {
    const capacity = 2 ** Math.ceil(Math.log2(Math.max(MIN_ROWS, this.size * 1.5)));
    const rows = emptyRows<Value>(capacity);
    const movedTo = new Int32Array(this.end / 2);
    let end = 0;
    for (let row = 0; row < this.end; row += 2) {
      if (this.rows[row] === undefined) continue;
      movedTo[row / 2] = end;
      rows[end++] = this.rows[row];
      rows[end++] = this.rows[row + 1];
    }
    const cells = new Int32Array(capacity * 4);
    const mask = cells.length - 2;
    for (let old = 0; old < this.cells.length; old += 2) {
      const hash = this.cells[old]!;
      if (hash === FREE) continue;
      let cell = hash & mask;
      while (cells[cell] !== FREE) cell = (cell + 2) & mask;
      cells[cell] = hash;
      cells[cell + 1] = movedTo[this.cells[old + 1]! / 2]!;
    }
    this.cells = cells;
    this.rows = rows;
    this.end = end;
  }
}

function emptyRows<Value>(count: number): (string | Value | undefined)[] {
  return new Array<undefined>(count * 2).fill(undefined);
}

/** Clients choose names such as paths, and without a secret seed could choose ones that share a cell. */
function seededHash(): (name: string) => number {
  const seed = randomInt(2 ** 30);
  return (name) => {
    let hash = seed;
    for (let i = 0; i < name.length; i++) {
      hash = Math.imul(hash ^ name.charCodeAt(i), 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    // Odd, and so never FREE. The lowest bit plays no part in picking a cell.
    return (Math.imul(hash, 0x85ebca6b) >> 2) | 1;
  };
}
