import type { Token } from '../sql/tokens.js';
import { unsupported } from './tables.js';

/** What stands in a pair of parentheses or brackets. */
export interface Group {
  readonly kind: 'group';
  readonly text: '(' | '[';
  readonly items: Item[];
}

export type Item = Token | Group;
export type Items = readonly Item[];

/** So that no recursion over the tree can overflow the stack, and each token is looked at a bounded number of times. */
const MAX_DEPTH = 32;
const MAX_TOKENS = 20_000;

/** The tokens of one statement, nested by their parentheses. */
export function treeOf(tokens: readonly Token[]): Items {
  if (tokens.length > MAX_TOKENS) unsupported('it is too long');
  const open: Group[] = [{ kind: 'group', text: '(', items: [] }];
  for (const [at, token] of tokens.entries()) {
    const { items, text } = open.at(-1)!;
    const mark = token.kind === 'mark' ? token.text : '';
    if (mark === '(' || mark === '[') {
      const group: Group = { kind: 'group', text: mark, items: [] };
      items.push(group);
      if (open.push(group) > MAX_DEPTH) unsupported('it is nested too deeply');
    } else if (mark === ')' || mark === ']') {
      if (open.length === 1 || (mark === ')') !== (text === '(')) unsupported('its parentheses do not match');
      open.pop();
    } else if (mark === ';' && at < tokens.length - 1) unsupported('it has several statements');
    else if (token.mayBeString) unsupported('it has double quotes');
    else if (token.kind === 'unclosed') unsupported('it ends inside a quote');
    else if (mark !== ';') items.push(token);
  }
  return open.length === 1 ? open[0]!.items : unsupported('its parentheses do not match');
}

export const is = (item: Item | undefined, kind: Item['kind'], text: string): boolean =>
  item?.kind === kind && item.text === text;
export const isName = (item: Item | undefined): item is Token & { kind: 'word' | 'name' } =>
  item?.kind === 'word' || item?.kind === 'name';
export const isParenthesised = (item: Item | undefined): item is Group => is(item, 'group', '(');

/** The word at this place, unless it is a part of a qualified name or an alias, where it is no keyword. */
export function keywordAt(items: Items, at: number): string {
  const [before, item] = [items[at - 1], items[at]];
  const isNamePart = is(before, 'mark', '.') || is(items[at + 1], 'mark', '.') || is(before, 'word', 'as');
  return item?.kind === 'word' && !isNamePart ? item.text : '';
}

export function splitAtCommas(items: Items): Items[] {
  const parts: Item[][] = [[]];
  for (const item of items) {
    if (is(item, 'mark', ',')) parts.push([]);
    else parts.at(-1)!.push(item);
  }
  return parts;
}

/** Splits at these keywords, which must come in this order and at most once each. `''` has what comes before the first. */
export function clausesOf(items: Items, keywords: readonly string[]): Map<string, Item[]> {
  const clauses = new Map<string, Item[]>([['', []]]);
  let [current, reached] = [clauses.get('')!, -1];
  for (const [at, item] of items.entries()) {
    const word = keywordAt(items, at);
    const isOperator = word === 'from' && is(items[at - 1], 'word', 'distinct');
    const isWithin = word === 'group' && is(items[at - 1], 'word', 'within');
    const index = isOperator || isWithin ? -1 : keywords.indexOf(word);
    if (index === -1) current.push(item);
    else if (index <= reached) unsupported(`it has ${word.toUpperCase()} in an unexpected place`);
    else [current, reached] = [clauses.set(word, []).get(word)!, index];
  }
  return clauses;
}

/** The parts of the name that starts here, such as `public.posts.id`, and where it ends. */
export function nameAt(items: Items, start: number): { readonly parts: string[]; readonly end: number } | undefined {
  if (!isName(items[start])) return undefined;
  const parts = [items[start].text];
  let end = start + 1;
  for (; is(items[end], 'mark', '.') && isName(items[end + 1]); end += 2) parts.push(items[end + 1]!.text);
  return { parts, end };
}
