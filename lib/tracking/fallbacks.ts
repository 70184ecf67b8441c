import { ownText } from '../support/bytes.js';
import type { Operation } from './reads.js';

const MAX_KEPT = 20;

/** A statement that counts as whole tables. */
export interface Fallback {
  readonly operation: Operation;
  readonly reason: string;
}

/** Counts some of those, for the inspector. */
export class Fallbacks {
  readonly list: { readonly statement: string; readonly reason: string; count: number }[] = [];

  add({ operation, reason }: Fallback): void {
    const { list } = this;
    const statement = operation.describe?.() ?? 'a statement';
    const seen = list.find((each) => each.statement === statement && each.reason === reason);
    if (seen) seen.count++;
    else if (list.length < MAX_KEPT) list.push({ statement: ownText(statement), reason: ownText(reason), count: 1 });
  }
}
