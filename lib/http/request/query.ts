import { unescape } from 'node:querystring';
import { badOption, checkNames, listOf } from '../../support/options.js';

/** Parsers ignore parameters past this many, so a sorted or filtered query would no longer mean the same. */
const MAX_PARAMETERS = 1000;

export type QueryOption = boolean | readonly string[] | { readonly except: readonly string[] };

/** Gives the part of a query that picks a variant, or `undefined` if the query is too large to tell. */
export type QueryPicker = (query: string) => string | undefined;

/** `inKey` has the parameters that need no variant, as the key names them. */
export function compileQuery(option: QueryOption, place: string, inKey: readonly string[] = []): QueryPicker {
  const names = (list: readonly string[]): Set<string> =>
    new Set(listOf(list, (name) => typeof name === 'string', place, 'parameter names').map(baseName));
  let picks: (name: string) => boolean = () => option === true;
  if (Array.isArray(option)) {
    const listed = names(option);
    picks = (name) => listed.has(name);
  } else if (typeof option === 'object' && option !== null) {
    checkNames(option, ['except'], place);
    const listed = names((option as { except: string[] }).except);
    picks = (name) => !listed.has(name);
  } else if (typeof option !== 'boolean') {
    throw badOption(place, option, 'true, false, a list of names, or { except: [...] }');
  }
  return (query) => {
    const pairs = query.split('&');
    if (pairs.length >= MAX_PARAMETERS) return undefined;
    return pairs
      .map((pair) => {
        const fullName = unescape(pair.split('=', 1)[0]!.replaceAll('+', ' '));
        return { pair, fullName, name: baseName(fullName) };
      })
      .filter(({ pair, fullName, name }) => pair !== '' && picks(name) && !inKey.includes(fullName))
      .sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name))
      .map(({ pair }) => pair)
      .join('&');
  };
}

/** `a` for `a[b]` and `[a]`: nesting parsers merge those, so they must keep their order among each other. */
function baseName(name: string): string {
  return /^\[?([^[\]]*)/.exec(name)![1]!;
}
