import { unescape } from 'node:querystring';
import { badOption, checkNames, listOf } from '../../support/options.js';

/** Parsers ignore parameters past this many, so a sorted or filtered query would no longer mean the same. */
const MAX_PARAMETERS = 1000;

export type QueryOption = boolean | readonly string[] | { readonly except: readonly string[] };

/** Gives the part of a query that picks a variant, or `undefined` if the query is too large to tell. */
export type QueryPicker = (query: string) => string | undefined;

/** `inKey` has the parameters that need no variant, as the key names them. */
export function compileQuery(option: QueryOption, place: string, inKey: readonly string[] = []): QueryPicker {
  const matcher = (list: readonly string[]): ((name: string) => boolean) => {
    const names = listOf(list, (name) => typeof name === 'string', place, 'parameter names').map(baseName);
    const starts = names.filter((name) => name.endsWith('*')).map((name) => name.slice(0, -1));
    return (name) => names.includes(name) || starts.some((start) => name.startsWith(start));
  };
  let picks: (name: string) => boolean = () => option === true;
  if (Array.isArray(option)) {
    picks = matcher(option);
  } else if (typeof option === 'object' && option !== null) {
    checkNames(option, ['except'], place);
    const isListed = matcher((option as { except: string[] }).except);
    picks = (name) => !isListed(name);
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
