import type { Ticket } from '../stores/contract.js';
import { all, andThen, type MaybePromise } from '../support/maybe.js';
import { hasMarker, positionOf } from './markers.js';
import { dependencyOf, variantOf } from './name-set.js';
import { ANYTHING } from './names.js';
import { type Dependencies, dependenciesOf, type Source, type ValueDependency } from './source.js';

const NO_TAGS: readonly string[] = [];

/** Where a checker finds the caches that dependencies name. */
export interface Sources {
  /** The history of the names, for the entries of this cache. */
  namesOf(source: Source): Source;
  cache(name: string): Source | undefined;
  /** Changes of this process that are on their way to a store. */
  readonly unsettled: Promise<unknown> | undefined;
}

/** Gives a name among these that an open transaction has written, and that the reader may have to see. */
export type Uncommitted = (names: readonly string[]) => string | undefined;

/** Gives the name of a dependency that has changed, or that cannot be shown not to have. */
export function findChange(
  sources: Sources,
  source: Source,
  dependencies: Dependencies,
  uncommitted?: Uncommitted,
): MaybePromise<string | undefined> {
  const { unsettled } = sources;
  return unsettled
    ? unsettled.then(() => check(sources, source, dependencies, uncommitted))
    : check(sources, source, dependencies, uncommitted);
}

function check(
  sources: Sources,
  source: Source,
  dependencies: Dependencies,
  uncommitted?: Uncommitted,
): MaybePromise<string | undefined> {
  const written = uncommitted?.(dependencies.names);
  if (written !== undefined) return written;
  const inNames = dependencies.names.length === 0 ? undefined : checkNames(sources.namesOf(source), dependencies);
  if (dependencies.values.length === 0) return inNames;
  return andThen(
    all([inNames, ...dependencies.values.map((value) => checkValue(sources, value, uncommitted))]),
    (found) => found.find(Boolean),
  );
}

/** The ticket at which each entry's markers were last known to hold. Only what has changed since needs a look. */
const checkedAt = new WeakMap<Dependencies, Ticket>();

function checkNames(history: Source, dependencies: Dependencies): MaybePromise<string | undefined> {
  const { names, markers, at } = dependencies;
  return andThen(history.ticket(), (ticket) => {
    if (!ticket || positionOf(history, ticket).history !== at.history) return ANYTHING;
    const since = markers && !history.isInTransaction ? checkedAt.get(dependencies) : undefined;
    if (since?.position === ticket.position) return undefined;
    const keys = since
      ? markers!.filter((key) => history.partition.overtaken(since, key, NO_TAGS))
      : (markers ?? names);
    const now = history.clock.now();
    const checks = keys.map((key) => hasMarker(history, key, markers ? variantOf(key) : '', at, now));
    return andThen(all(checks), (held) => {
      const gone = keys[held.indexOf(false)];
      if (gone !== undefined) return dependencyOf(gone);
      checkedAt.set(dependencies, ticket);
      return undefined;
    });
  });
}

function checkValue(
  sources: Sources,
  value: ValueDependency,
  uncommitted?: Uncommitted,
): MaybePromise<string | undefined> {
  const source = sources.cache(value.cache);
  const name = nameOfValue(value);
  return andThen(source?.ticket(), (ticket) => {
    if (!source || !ticket) return name;
    const now = source.clock.now();
    const further = (dependencies: Dependencies | undefined): MaybePromise<string | undefined> =>
      dependencies && check(sources, source, dependencies, uncommitted);
    if ('id' in value)
      return andThen(source.getUnchecked(value.key, '', now), (entry) =>
        entry?.id === value.id && !source.isTouched(value.key, entry.tags) ? further(dependenciesOf(entry)) : name,
      );
    if (positionOf(source, ticket).history !== value.at.history) return name;
    return andThen(hasMarker(source, value.key, value.variant, value.at, now), (held) =>
      held ? further(value.basis) : name,
    );
  });
}

/** The cache, not the key: it names a kind of dependency for people, and keys are many. */
export function nameOfValue({ cache }: ValueDependency): string {
  return `cache:${cache}`;
}
