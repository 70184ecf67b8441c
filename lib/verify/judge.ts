import { type Difference, differencesOf, liesIn } from './differences.js';
import { pause } from './pause.js';
import { type Caller, type LoadResult, mayDiffer, requestIdsOf, type Subject } from './subject.js';
import { type Age, mayTickBySecond, movesWithClock } from './timestamps.js';

/** One entry, and the request or call that it is checked for. */
export interface Check {
  readonly subject: Subject;
  readonly caller: Caller;
  /** The one whose load made the entry, if this process remembers it. */
  readonly origin: Caller | undefined;
}

/** What a check needs of its verifier. */
export interface CheckTools {
  /** Absent also where a write has overlapped the check. */
  load(caller: Caller): Promise<LoadResult | undefined>;
  age(): Age;
  /** The places that are known to be unstable. */
  readonly ignored: ReadonlySet<string>;
}

export interface Verdict {
  readonly unstable: readonly Difference[];
  readonly wrong?: { readonly cause: 'old' | 'request'; readonly at: string };
  /** Whether it was the entry that was compared. If not, the entry had gone, and only two requests were. */
  readonly isOfEntry: boolean;
}

/** More than one, since a value that is picked at random may come twice. */
const CONFIRMATIONS = 3;
/** Enough for a timestamp in milliseconds to move, and for one in seconds. */
const SHORT_PAUSE_MS = 2;
const LONG_PAUSE_MS = 1010;

/** Loads again and compares. Absent if nothing can be said. */
export async function judge({ subject, caller, origin }: Check, tools: CheckTools): Promise<Verdict | undefined> {
  const other = origin && mayDiffer(origin, caller) ? origin : undefined;
  const stored = await subject.read();
  // Two requests that share an entry must get the same response, whether or not the entry is still there.
  const expected = stored ?? (other && (await tools.load(other)));
  const loaded = expected && !expected.isUnstorable ? await tools.load(caller) : undefined;
  if (!expected || !loaded) return undefined;

  const differences = differencesOf(expected, loaded).filter((each) => !liesIn(each, tools.ignored));
  const sorted = await sortOutUnstable(differences, loaded, caller, tools);
  if (!sorted) return undefined;
  const { lasting, unstable } = sorted;
  const verdict = { unstable, isOfEntry: stored !== undefined };
  if (lasting.length === 0) return verdict;

  const forOther = other && (await tools.load(other));
  const changed = forOther && differencesOf(expected, forOther).map(({ place }) => place);
  const isComparable = changed && forOther.status === expected.status;
  const byRequest = isComparable ? lasting.find((each) => !liesIn(each, changed)) : undefined;
  if (byRequest) return { ...verdict, wrong: { cause: 'request', at: byRequest.at } };
  return stored && !loaded.isRefusal ? { ...verdict, wrong: { cause: 'old', at: lasting[0]!.at } } : undefined;
}

/** Tells the differences that further loads repeat from those that they do not. */
async function sortOutUnstable(
  differences: readonly Difference[],
  loaded: LoadResult,
  caller: Caller,
  tools: CheckTools,
): Promise<{ lasting: Difference[]; unstable: Difference[] } | undefined> {
  const ids = requestIdsOf(caller);
  const isRequestId = ({ after }: Difference): boolean =>
    typeof after === 'string' && ids.some((id) => after === id || (id.length >= 8 && after.includes(id)));
  let lasting = [...differences];
  const unstable: Difference[] = [];
  for (let count = 1; count <= CONFIRMATIONS && lasting.length > 0; count++) {
    const needsSecond = count === CONFIRMATIONS && lasting.every((each) => mayTickBySecond(each, tools.age()));
    await pause(needsSecond ? LONG_PAUSE_MS : SHORT_PAUSE_MS);
    const again = await tools.load(caller);
    if (!again || again.status !== loaded.status) return undefined;
    const moving = count === 1 ? lasting.filter((each) => isRequestId(each) || movesWithClock(each, tools.age())) : [];
    unstable.push(...moving, ...differencesOf(loaded, again));
    const places = unstable.map(({ place }) => place);
    lasting = lasting.filter((each) => !liesIn(each, places));
  }
  return { lasting, unstable };
}
