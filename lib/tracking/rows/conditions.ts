import type { Token } from '../sql/tokens.js';
import { words } from '../words.js';
import { is, isParenthesised, type Item, type Items, keywordAt, nameAt, splitAtCommas } from './tree.js';

/** A column as a statement names it. */
export interface ColumnName {
  readonly table: string | undefined;
  readonly column: string;
}

/** Bare literals and parameters. With `isArray`, it is one parameter that holds the list. */
export interface Operands {
  readonly tokens: readonly Token[];
  readonly isArray?: boolean;
}

/** Something that holds for every row that a condition lets through. */
export type Fact =
  | { readonly column: ColumnName; readonly among: Operands }
  | { readonly column: ColumnName; readonly equals: ColumnName };

/** Unquoted, these are values, even beside a column of that name. */
export const VALUE_WORDS =
  words(`null true false default user current_user session_user system_user current_role current_catalog
  current_schema current_date current_time current_timestamp localtime localtimestamp`);

/** The other words that an expression may have. Any word that is neither one of them nor a column is not understood. */
export const EXPRESSION_WORDS =
  words(`and or not is in like ilike glob regexp similar to escape between symmetric distinct from
  case when then else end isnull notnull unknown any all some exists array row interval at time zone both leading trailing for
  asc desc nulls first last order by partition over filter where within group rows range unbounded preceding following current
  year month day hour minute second epoch dow doy week quarter date timestamp timestamptz collate`);

/** The column, if that is all that the expression is. */
export function plainColumn(items: Items): ColumnName | undefined {
  if (items.length === 1 && isParenthesised(items[0])) return plainColumn(items[0].items);
  const name = nameAt(items, 0);
  if (name?.end !== items.length || name.parts.length > 3) return undefined;
  if (items.length === 1 && items[0]!.kind === 'word' && VALUE_WORDS.has(items[0]!.text)) return undefined;
  return { table: name.parts.at(-2), column: name.parts.at(-1)! };
}

/** The literal or parameter, if that is all that the expression is. */
export function plainValue(items: Items): Token | undefined {
  const [item] = items;
  if (items.length !== 1 || item!.kind === 'group') return undefined;
  return ['string', 'number', 'parameter'].includes(item!.kind) || is(item, 'word', 'null')
    ? (item as Token)
    : undefined;
}

/** What the top-level AND-ed parts of a condition say. Whatever else it has only lets fewer rows through. */
export function factsOf(condition: Items): Fact[] {
  if (condition.length === 1 && isParenthesised(condition[0]))
    return is(condition[0].items[0], 'word', 'select') ? [] : factsOf(condition[0].items);
  const alternatives = splitAt(condition, 'or');
  if (!alternatives) return [];
  if (alternatives.length > 1) return commonFacts(alternatives.map(factsOf));
  const parts = splitAt(condition, 'and')!;
  return parts.length > 1 ? parts.flatMap(factsOf) : comparison(condition);
}

/** `id = 1 OR id = 2` is `id IN (1, 2)`. */
function commonFacts([first = [], ...others]: Fact[][]): Fact[] {
  const [fact] = first;
  if (!fact) return [];
  const isAlike = (other: Fact): boolean =>
    'among' in other &&
    !other.among.isArray &&
    other.column.column === fact.column.column &&
    other.column.table === fact.column.table;
  const alike = [first, ...others].map((facts) => facts.find(isAlike));
  if (alike.includes(undefined)) return [];
  return [
    { column: fact.column, among: { tokens: alike.flatMap((each) => ('among' in each! ? each.among.tokens : [])) } },
  ];
}

/** Absent if the condition has an operator that binds more loosely than AND on some database, or is not whole. */
function splitAt(items: Items, operator: 'and' | 'or'): Items[] | undefined {
  const parts: Item[][] = [[]];
  let [cases, betweens] = [0, 0];
  for (const [at, item] of items.entries()) {
    const word = keywordAt(items, at);
    if (word === 'xor' || (item.kind === 'operator' && item.text === 'or')) return undefined;
    if (word === 'case') cases++;
    // SQLite lets a column be called "end".
    else if (word === 'end' && --cases < 0) return undefined;
    else if (word === 'between' && cases === 0) betweens++;
    const isBound = word === 'and' && cases === 0 && betweens > 0 && betweens-- > 0;
    if (word === operator && cases === 0 && !isBound) parts.push([]);
    else parts.at(-1)!.push(item);
  }
  return cases === 0 ? parts : undefined;
}

function comparison(items: Items): Fact[] {
  const at = items.findIndex(
    (item) => is(item, 'operator', '=') || is(item, 'operator', '==') || is(item, 'word', 'in'),
  );
  if (at === -1) return [];
  const [left, right] = [items.slice(0, at), items.slice(at + 1)];
  const [column, other] = [plainColumn(left), plainColumn(right)];
  const last = right.at(-1);
  if (items[at]!.kind === 'word') {
    const tokens =
      right.length === 1 && isParenthesised(last) ? splitAtCommas(last.items).map(plainValue) : [undefined];
    return column && !tokens.includes(undefined) ? [{ column, among: { tokens: tokens as Token[] } }] : [];
  }
  if (column && other) return [{ column, equals: other }];
  if (column && right.length === 2 && is(right[0], 'word', 'any') && isParenthesised(last)) {
    const list = plainValue(last.items);
    return list?.kind === 'parameter' ? [{ column, among: { tokens: [list], isArray: true } }] : [];
  }
  const [named, value] = column ? [column, plainValue(right)] : [other, plainValue(left)];
  return named && value ? [{ column: named, among: { tokens: [value] } }] : [];
}
