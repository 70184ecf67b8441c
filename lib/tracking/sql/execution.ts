import type { Reads } from '../reads.js';
import type { ExecutionFacts } from '../rows/index.js';
import type { ResultRows } from '../rows/values.js';

const MAX_ROWS = 2000;
/** A longer parameter is no key, and is not kept alive. */
const MAX_PARAMETER_LENGTH = 1000;

/** Collects the parameters and the result of one execution, in bounded memory. Whatever a watcher leaves out is unknown. */
export class Execution implements ExecutionFacts {
  parameters: ExecutionFacts['parameters'];
  result: ResultRows | undefined;
  rowCount: number | undefined;
  hasWarnings = false;
  private names: readonly string[] | undefined;
  private rows: (readonly unknown[])[] | undefined;

  constructor(private readonly reads: Reads | undefined) {}

  /** They are copied, as the application may change them later. */
  setParameters(given: readonly unknown[] | Readonly<Record<string, unknown>>): void {
    this.parameters = Array.isArray(given)
      ? given.map(copyOf)
      : Object.fromEntries(Object.entries(given).map(([name, value]) => [name, copyOf(value)]));
  }

  /** `names` is absent if the driver gives rows as lists without them. */
  beginResult(names: readonly string[] | undefined): void {
    [this.names, this.rows] = [names, []];
  }

  /** The row must not be one that the application gets. Says whether the result is still being kept. */
  addRow(row: readonly unknown[], bytes: number): boolean {
    const { rows, reads } = this;
    if (!rows) return false;
    if (reads) reads.resultRoom -= bytes;
    if (rows.push(row) > MAX_ROWS || (reads && reads.resultRoom < 0)) this.rows = undefined;
    return this.rows !== undefined;
  }

  /** With `isCut`, the application has taken only the first rows. */
  endResult(isCut = false): void {
    const { names, rows } = this;
    if (rows) this.result = { names, rows, isCut };
  }
}

function copyOf(value: unknown): unknown {
  return Array.isArray(value) && value.length <= MAX_ROWS ? Array.from(value, plainOf) : plainOf(value);
}

/** Anything that cannot be a key becomes unknown. */
export function plainOf(value: unknown): unknown {
  if (typeof value === 'string') return value.length > MAX_PARAMETER_LENGTH ? undefined : value;
  return typeof value === 'object' && value !== null ? undefined : value;
}
