import { EXPRESSION_WORDS, VALUE_WORDS } from './conditions.js';
import { unsupported } from './tables.js';
import {
  clausesOf,
  is,
  isName,
  isParenthesised,
  type Item,
  type Items,
  keywordAt,
  nameAt,
  splitAtCommas,
} from './tree.js';

export interface Select {
  readonly isDistinct: boolean;
  readonly outputs: readonly Output[];
  readonly from: readonly Join[];
  readonly where: Items;
  readonly groupBy: readonly Items[];
  readonly having: Items;
  readonly orderBy: readonly Items[];
  readonly limit: Items | undefined;
  readonly offset: Items | undefined;
}

export type Output =
  | { readonly star: true; readonly table: string | undefined }
  | { readonly star: false; readonly expression: Items; readonly alias: string | undefined };

/** One operand of a FROM, and how it is joined to those before it. */
export interface Join {
  readonly isLeft: boolean;
  readonly on: Items;
  readonly operand:
    | { readonly table: string; readonly alias: string }
    | { readonly select: Select; readonly alias: string; readonly isLateral: boolean }
    | { readonly joins: readonly Join[] };
}

const CLAUSES = ['select', 'from', 'where', 'group', 'having', 'order', 'limit', 'offset'];
const NOT_UNDERSTOOD = [
  'with',
  'union',
  'intersect',
  'except',
  'window',
  'fetch',
  'for',
  'into',
  'natural',
  'using',
  'lock',
];
const JOIN_WORDS = ['join', 'inner', 'left', 'cross', 'right', 'full', 'on', 'outer', 'straight_join'];

export function parseSelect(items: Items): Select {
  for (const at of items.keys()) {
    const word = keywordAt(items, at);
    if (NOT_UNDERSTOOD.includes(word)) unsupported(`it has ${word.toUpperCase()}`);
  }
  const clauses = clausesOf(items, CLAUSES);
  if (clauses.get('')!.length > 0 || !clauses.has('select')) unsupported('it is not a plain SELECT');
  const list = clauses.get('select')!;
  const isDistinct = is(list[0], 'word', 'distinct');
  if (isDistinct && is(list[1], 'word', 'on')) unsupported('it has DISTINCT ON');
  // In `LIMIT 10, 5` the first is the offset.
  const limits = clauses.has('limit') ? splitAtCommas(clauses.get('limit')!) : [];
  return {
    isDistinct,
    outputs: parseOutputs(list.slice(Number(isDistinct || is(list[0], 'word', 'all')))),
    from: clauses.has('from') ? parseJoins(clauses.get('from')!) : [],
    where: clauses.get('where') ?? [],
    groupBy: listAfterBy(clauses.get('group')),
    having: clauses.get('having') ?? [],
    orderBy: listAfterBy(clauses.get('order')),
    limit: limits.at(-1),
    offset: limits.length > 1 ? limits[0] : clauses.get('offset'),
  };
}

function listAfterBy(clause: Items | undefined): Items[] {
  if (!clause) return [];
  return is(clause[0], 'word', 'by') ? splitAtCommas(clause.slice(1)) : unsupported('it has GROUP or ORDER without BY');
}

/** A select list, or that of RETURNING. */
export function parseOutputs(list: Items): Output[] {
  return list.length === 0 ? [] : splitAtCommas(list).map(parseOutput);
}

function parseOutput(items: Items): Output {
  const [before, last] = [items.at(-2), items.at(-1)];
  if (is(last, 'operator', '*')) {
    const name = nameAt(items, 0);
    const isQualified = name?.end === items.length - 2 && is(before, 'mark', '.');
    return items.length === 1 || isQualified
      ? { star: true, table: name?.parts.at(-1) }
      : unsupported('it has an unusual *');
  }
  if (is(before, 'word', 'as') && last!.kind !== 'group')
    return {
      star: false,
      expression: items.slice(0, -2),
      alias: last!.kind === 'string' ? last!.text.toLowerCase() : last!.text,
    };
  const hasBareAlias = before !== undefined && isName(last) && !isKeyword(last) && endsExpression(before, items.at(-3));
  return {
    star: false,
    expression: hasBareAlias ? items.slice(0, -1) : items,
    alias: hasBareAlias ? last.text : undefined,
  };
}

function isKeyword({ kind, text }: Item): boolean {
  return kind === 'word' && (EXPRESSION_WORDS.has(text) || VALUE_WORDS.has(text));
}

function endsExpression(item: Item, before: Item | undefined): boolean {
  if (item.kind === 'operator' || item.kind === 'mark') return false;
  return !isKeyword(item) || item.text === 'end' || is(before, 'mark', '.');
}

function parseJoins(items: Items): Join[] {
  const joins: Join[] = [];
  let at = 0;
  const accept = (word: string): boolean => keywordAt(items, at) === word && ++at > 0;
  const isBoundary = (): boolean => {
    const word = keywordAt(items, at);
    // left() and right() are functions too.
    const isCall = (word === 'left' || word === 'right') && isParenthesised(items[at + 1]);
    return at >= items.length || is(items[at], 'mark', ',') || (JOIN_WORDS.includes(word) && !isCall);
  };
  const readToBoundary = (): Items => {
    const start = at;
    while (!isBoundary()) at++;
    return items.slice(start, at);
  };
  for (let isLeft = false; ;) {
    const operand = parseOperand(readToBoundary());
    joins.push({ isLeft, operand, on: accept('on') ? readToBoundary() : [] });
    if (at >= items.length) return joins;
    isLeft = accept('left');
    if (!isLeft && is(items[at], 'mark', ',')) at++;
    else {
      void (isLeft ? accept('outer') : accept('inner') || accept('cross'));
      if (!accept('join')) unsupported(`it has a ${items[at]?.text.toUpperCase() ?? 'broken'} join`);
    }
  }
}

function parseOperand(all: Items): Join['operand'] {
  const isLateral = is(all[0], 'word', 'lateral');
  const items = all.slice(Number(isLateral));
  const [first] = items;
  if (isParenthesised(first) && is(first.items[0], 'word', 'select'))
    return { select: parseSelect(first.items), alias: aliasIn(items.slice(1)) ?? '', isLateral };
  if (isParenthesised(first) && items.length === 1 && !isLateral) {
    if (first.items.some((_, at) => NOT_UNDERSTOOD.includes(keywordAt(first.items, at))))
      unsupported('it has an unusual join');
    return { joins: parseJoins(first.items) };
  }
  return parseTarget(items);
}

/** A table's name, perhaps with an alias. */
export function parseTarget(items: Items): { readonly table: string; readonly alias: string } {
  const name = nameAt(items, 0);
  if (!name || is(items[0], 'word', 'only')) unsupported('it reads from something other than a table');
  const table = name.parts.at(-1)!;
  return { table, alias: aliasIn(items.slice(name.end)) ?? table };
}

function aliasIn(items: Items): string | undefined {
  if (items.length === 0) return undefined;
  const [alias, ...rest] = items.slice(Number(is(items[0], 'word', 'as')));
  return isName(alias) && rest.length === 0
    ? alias.text
    : unsupported('it has a function, a column list or a hint in FROM');
}
