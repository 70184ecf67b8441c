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
  /** The fix. The inspector's JSON has it under this name. */
  readonly mend: string;
}

/** The options that are in force for an entry, so that advice fits them. */
export interface EntryOptions {
  readonly track: boolean;
  readonly scope?: 'public' | 'personal' | undefined;
  /** In lower case. */
  readonly vary?: readonly string[];
  /** Whether what the handler reads of a request picks a variant. */
  readonly autoVary?: boolean;
}

/** In what two requests differ, beside their headers. */
interface Differing {
  readonly url: boolean;
  readonly address: boolean;
}

export function describeMismatch(
  event: MismatchEvent,
  { name, options }: { readonly name: string; readonly options: EntryOptions },
  differing: Differing,
): Finding {
  const { cache, cause, at, write, route, headers = [] } = event;
  const finding = (problem: string, fix: string): Finding => ({ cache, cause, problem, mend: fix });
  if (cause === 'old') {
    const problem = write ? `${write} left ${name} outdated at ${at}.` : `${name} is outdated at ${at}.`;
    const fix = options.track
      ? 'Tracking did not see that change. Evict it by a tag, or call manager.dependsOn() in the load and manager.changed() in the write.'
      : 'Evict it by a tag, or set track: true.';
    return finding(problem, fix);
  }
  if (cause === 'unstable') {
    const fix =
      'Hits repeat the stored one, and checks leave it out. If it must be new each time, add it outside the cache.';
    return finding(`${name} differs from one load to the next at ${at}.`, fix);
  }
  if (route === undefined) {
    return finding(
      `${name} gave one call the value of another, which differs at ${at}.`,
      'Put everything that the value depends on in its key.',
    );
  }
  const differences = [
    ...(differing.url ? ['the URL'] : []),
    ...(differing.address ? ["the client's address"] : []),
    ...headers,
  ].join(', ');
  return finding(
    `${name} gave one request the response of another, which differs at ${at}. The requests differ in: ${differences}.`,
    fixesFor(headers, differing, options).join(' '),
  );
}

function fixesFor(headers: readonly string[], differing: Differing, options: EntryOptions): string[] {
  const { scope, vary = [], autoVary } = options;
  const unnamed = headers.filter((name) => !vary.includes(name));
  const credentials = unnamed.filter((name) => DEFAULT_CREDENTIAL_HEADERS.includes(name));
  const fixes: string[] = [];
  if (differing.url) fixes.push('Include in key or query every part of the URL that the response depends on.');
  if (credentials.length > 0 || (differing.address && scope === 'public')) fixes.push(SCOPE_FIXES[scope ?? 'none']);
  if (unnamed.length > credentials.length) {
    fixes.push(
      autoVary
        ? 'keepfresh varies by the headers that the handler reads, but cannot see what outer middleware reads. Move that middleware after the cache, or add the header to vary.'
        : 'Automatic variants are off for this route, so add the headers that the response depends on to vary.',
    );
  }
  if (differing.address || fixes.length === 0)
    fixes.push(
      'If the response depends on the address or on other state of the request, add a function that returns it to vary.',
    );
  return fixes;
}

const SCOPE_FIXES = {
  none: "For a personal page, run auth before the cache and set scope: '{user.id}'.",
  public:
    "This route is declared public. For a personal page, run auth before the cache and use scope: '{user.id}' instead.",
  personal:
    'Both requests have the same scope. Check that auth runs before the cache, and that the scope tells these clients apart.',
};

export function textOfFinding({ problem, mend }: Finding): string {
  return `${problem} ${mend}`;
}
