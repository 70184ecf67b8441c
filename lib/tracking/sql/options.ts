import { checkNames, listOf } from '../../support/options.js';

export interface WatchOptions {
  /** Tables that no entry depends on, such as one that every request writes. Default: none. */
  ignore?: readonly string[];
}

export interface Watcher {
  /** Stops watching. Writes would no longer invalidate the entries that depend on a table, so it invalidates them all. */
  close(): Promise<void>;
}

/** The tables to ignore, in lower case and without their schema. */
export function parseIgnore(options: WatchOptions, place: string): Set<string> {
  checkNames(options, ['ignore'], place);
  const isName = (name: string): boolean => typeof name === 'string' && name !== '';
  const names = listOf(options.ignore ?? [], isName, `ignore of ${place}`, 'table names');
  return new Set(
    names.flatMap((name) => [name, name.slice(name.lastIndexOf('.') + 1)]).map((name) => name.toLowerCase()),
  );
}
