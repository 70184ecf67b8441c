export type ErrorCode =
  | 'KEEPFRESH_BAD_OPTION'
  | 'KEEPFRESH_UNKNOWN_OPTION'
  | 'KEEPFRESH_BAD_DURATION'
  | 'KEEPFRESH_BAD_TEMPLATE'
  | 'KEEPFRESH_BAD_KEY'
  | 'KEEPFRESH_BAD_ROUTE'
  | 'KEEPFRESH_KEY_COLLISION'
  | 'KEEPFRESH_UNKNOWN_CACHE'
  | 'KEEPFRESH_UNKNOWN_CLIENT'
  | 'KEEPFRESH_CLOSED'
  | 'KEEPFRESH_MISSING_ID'
  | 'KEEPFRESH_MISSING_VALUE'
  | 'KEEPFRESH_BAD_ARGUMENT'
  | 'KEEPFRESH_UNCOPYABLE'
  | 'KEEPFRESH_LIMIT'
  | 'KEEPFRESH_WRAPPED_BODY'
  | 'KEEPFRESH_CALLBACK_FAILED'
  | 'KEEPFRESH_REFRESH_FAILED'
  | 'KEEPFRESH_INTERNAL_ERROR'
  | 'KEEPFRESH_LOCAL_STORE'
  | 'KEEPFRESH_STORE_FAILED'
  | 'KEEPFRESH_STORE_UNAVAILABLE'
  | 'KEEPFRESH_NO_FAILOVER_DETECTOR'
  | 'KEEPFRESH_NO_SERVER_ID'
  | 'KEEPFRESH_NEVER_HITS'
  | 'KEEPFRESH_EVICTION_DELAYED'
  | 'KEEPFRESH_CATALOG_FAILED'
  | 'KEEPFRESH_NOT_TRACKED'
  | 'KEEPFRESH_LATE_WRITE'
  | 'KEEPFRESH_INVALIDATES_ALL'
  | 'KEEPFRESH_MISMATCH'
  | 'KEEPFRESH_NOT_VERIFIED'
  | 'KEEPFRESH_VERIFY_IN_PRODUCTION'
  | 'KEEPFRESH_WRITE_FAILED';

/** What keepfresh throws at set-up and hands to the `error` event at run time. `code` is stable. */
export class KeepfreshError extends Error {
  override readonly name: string = 'KeepfreshError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(`${code}: ${message}`, options);
  }
}

/** An error that says `what` happened and ends with the message of its cause. */
export function causedBy(code: ErrorCode, what: string, cause: unknown): KeepfreshError {
  const message = (cause as { message?: unknown } | null | undefined)?.message;
  return new KeepfreshError(code, `${what}: ${typeof message === 'string' ? message : show(cause)}`, { cause });
}

/** A value as an error message names it, without the contents of objects. */
export function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'a list';
  return typeof value === 'object' && value !== null ? 'an object' : String(value);
}

/** Suggests the known name nearest to a mistyped one, or lists them all. */
export function suggest(name: string, known: readonly string[]): string {
  const typed = name.slice(0, 40).toLowerCase();
  const [nearest] = known
    .map((candidate) => ({ candidate, edits: editDistance(typed, candidate.toLowerCase()) }))
    .sort((a, b) => a.edits - b.edits);
  return nearest && nearest.edits <= 2 ? `Did you mean "${nearest.candidate}"?` : `Use one of: ${known.join(', ')}.`;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(next[j]! + 1, row[j + 1]! + 1, row[j]! + (a[i] === b[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[b.length]!;
}
