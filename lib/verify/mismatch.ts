import { DEFAULT_CREDENTIAL_HEADERS } from '../keys/namer.js';

/**
 * - `old`: the same request now gets a different response.
 * - `request`: the entry is right for the request that stored it, and wrong for this one.
 * - `unstable`: two loads in a row differ. That place is left out of later comparisons.
 */
export type MismatchCause = 'old' | 'request' | 'unstable';

/** A difference that `verify` has found. It holds no value of the response or of a header. */
export interface MismatchEvent {
  readonly cache: string;
  readonly key: string;
  /** Such as `'GET /persons/:id'`. Absent for values and functions. */
  readonly route: string | undefined;
  readonly cause: MismatchCause;
  /** `status`, a header's name, a JSON path such as `$.author.name`, or `body` for one that is not JSON. */
  readonly at: string;
  /** For `'old'`: the route of the write that changed the response, if only one can have. */
  readonly write: string | undefined;
  /** For `'request'`: the names of the headers in which the two requests differ. */
  readonly headers: readonly string[] | undefined;
}

/** A mismatch in words. */
export interface Finding {
  readonly cache: string;
  readonly cause: MismatchCause;
  readonly problem: string;
  readonly mend: string;
}

/** `name` stands for the route or function. */
export function describeMismatch(event: MismatchEvent, name: string, urlsDiffer: boolean): Finding {
  const { cache, cause, at, write, route, headers = [] } = event;
  const finding = (problem: string, fix: string): Finding => ({ cache, cause, problem, mend: fix });
  if (cause === 'old') {
    const problem = write ? `${write} left ${name} outdated at ${at}.` : `${name} is outdated at ${at}.`;
    return finding(problem, 'Evict it by a tag, or set track: true.');
  }
  if (cause === 'unstable') {
    const fix =
      'Hits repeat the stored one, and checks leave it out. If it must be new each time, add it outside the cache.';
    return finding(`${name} differs from one load to the next at ${at}.`, fix);
  }
  if (route === undefined) {
    return finding(
      `${name} gave one call the value of another, which differs at ${at}.`,
      'Name in its key all that the value depends on.',
    );
  }
  const differences = [...(urlsDiffer ? ['the URL'] : []), ...headers].join(', ');
  return finding(
    `${name} gave one request the response of another, which differs at ${at}. The requests differ in: ${differences}.`,
    fixesFor(headers, urlsDiffer).join(' '),
  );
}

function fixesFor(headers: readonly string[], urlsDiffer: boolean): string[] {
  const credentials = headers.filter((name) => DEFAULT_CREDENTIAL_HEADERS.includes(name));
  return [
    ...(urlsDiffer ? ['Name in key and query all of the URL that the response depends on.'] : []),
    ...(credentials.length > 0 ? ["For a personal page, run auth before the cache and set scope: '{user.id}'."] : []),
    ...(headers.length > credentials.length ? ['Name in vary the headers that the response depends on.'] : []),
  ];
}

export function textOfFinding({ problem, mend }: Finding): string {
  return `${problem} ${mend}`;
}
