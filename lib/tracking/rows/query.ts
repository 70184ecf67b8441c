/*
 * Resolves the names in a SELECT. The result says which columns of each table it uses and for what, and which of its
 * conditions restrict which tables. It does not depend on the parameters, so it is made once for a text.
 */
import type { Token } from '../sql/tokens.js';
import { type ColumnName, EXPRESSION_WORDS, factsOf, type Operands, plainColumn, VALUE_WORDS } from './conditions.js';
import { ANY_ASSIGNED, assigned, type RowEvent } from './names.js';
import { type Join, type Output, parseSelect, type Select } from './parse-select.js';
import { type KeyType, type RowCatalog, type Table, tableOf, unsupported } from './tables.js';
import { type Group, is, isName, isParenthesised, type Items, keywordAt, nameAt } from './tree.js';

/** A part of a query block: a join with its ON, one output, or a clause. */
export type Part = Join | Output | 'where' | 'order';

/** `'shown'` is a use that only decides what a result row has in it, and not which rows there are. */
export type Use = 'shown' | 'chooses';

/** One column of one source. */
export interface Place {
  readonly source: Source;
  readonly name: string;
  readonly type: KeyType | undefined;
  /** For a plain column of a derived table: the place inside that it shows. */
  readonly inner?: Place | undefined;
}

/** One occurrence of a table, or a derived table. */
export interface Source {
  readonly alias: string;
  readonly block: Block;
  /** The operand of its block's FROM that it is, or is in. */
  readonly join: Join;
  /** The part of the outermost block that it is in. */
  readonly topPart: Part;
  /** Whether a LEFT JOIN can put NULLs in its place. */
  readonly isOptional: boolean;
  readonly table?: Table;
  readonly tableName?: string;
  readonly derived?: Block;
  readonly places: Map<string, Place>;
  readonly uses: Map<RowEvent, Use>;
  /** The parts of its block that use it. */
  readonly usedBy: Set<Part>;
}

export interface OutputColumn {
  readonly name: string | undefined;
  readonly place: Place | undefined;
  readonly output: Output;
}

export interface Block {
  readonly select: Select;
  readonly parent: Block | undefined;
  readonly sources: Source[];
  /** Its outputs with each `*` spelled out. */
  readonly columns: OutputColumn[];
  readonly columnsByName: Map<string | undefined, OutputColumn[]>;
  readonly aliases: ReadonlySet<string | undefined>;
  readonly groupedBy: Set<Place>;
  /** It has an aggregate, a window or a function that returns a set, so its rows are not those of its FROM. */
  isAggregated: boolean;
  hasWindow: boolean;
  /** The outputs that its ORDER BY names. */
  readonly ordering: Set<Output>;
  /** The part that is being resolved. */
  current: Part;
}

/** `to` can only have a value that `from` has. */
export interface Link {
  readonly from: Place;
  readonly to: Place;
  /** Set if it comes from a condition: the part that has it. */
  readonly part?: Part;
}

const MAX_SOURCES = 64;
const MAX_LINKS = 2000;
const MAX_COLUMNS = 20_000;
const NOT_FUNCTIONS = ['operator', 'rollup', 'cube', 'grouping', 'sets', 'values', 'table', 'match'];
/** The words after the first in the name of a type. */
const TYPE_WORDS = ['varying', 'precision', 'with', 'without', 'time', 'zone'];

export class Query {
  readonly sources: Source[] = [];
  readonly links: Link[] = [];
  readonly constants: { readonly place: Place; readonly among: Operands }[] = [];
  readonly top: Block;
  private outermost: Block | undefined;
  /** How many calls of aggregates the present expression is inside. */
  private aggregates = 0;
  private columnCount = 0;

  constructor(
    select: Select,
    private readonly catalog: RowCatalog,
  ) {
    this.top = this.resolve(select, undefined, 'top');
  }

  private resolve(select: Select, parent: Block | undefined, role: 'top' | 'derived' | 'subquery'): Block {
    const block: Block = {
      select,
      parent,
      sources: [],
      columns: [],
      columnsByName: new Map(),
      aliases: new Set(select.outputs.map((output) => (output.star ? undefined : output.alias))),
      groupedBy: new Set(),
      ordering: new Set(),
      isAggregated: select.groupBy.length > 0 || select.having.length > 0,
      hasWindow: false,
      current: 'where',
    };
    this.outermost ??= block;
    for (const join of select.from) {
      block.current = join;
      this.addJoin(block, join, join, false, 0);
    }
    block.current = 'where';
    this.addCondition(block, select.where, block.sources);
    for (const output of select.outputs) this.addColumns(block, output);
    block.current = 'order';
    this.scanOrdering(block, [...select.groupBy, ...select.orderBy, select.having]);
    for (const expression of [select.limit ?? [], select.offset ?? []]) this.scan(block, expression, 'chooses');
    for (const name of select.groupBy.map(plainColumn)) {
      const place = name && this.findIn(block, name);
      if (place) block.groupedBy.add(place);
    }

    for (const output of select.outputs) {
      block.current = output;
      if (!output.star && !plainColumn(output.expression))
        this.scan(block, output.expression, role === 'top' && !block.ordering.has(output) ? 'shown' : 'chooses');
    }
    for (const output of select.outputs) {
      const chooses = role === 'subquery' || !keepsRows(block) || block.ordering.has(output);
      // A plain column of a derived table counts when, and as, the block around it uses it.
      if (chooses || role === 'top') this.useOutput(block, output, chooses ? 'chooses' : 'shown');
    }
    return block;
  }

  /** `first` is the index of the first source in the same parentheses. */
  private addJoin(block: Block, join: Join, outer: Join, isInOptional: boolean, first: number): void {
    const { operand, isLeft } = join;
    const [start, isOptional] = [block.sources.length, isInOptional || isLeft];
    if ('joins' in operand) for (const inner of operand.joins) this.addJoin(block, inner, outer, isOptional, start);
    else {
      const derived =
        'select' in operand
          ? this.resolve(operand.select, operand.isLateral ? block : block.parent, 'derived')
          : undefined;
      const kind =
        'table' in operand
          ? { table: tableOf(this.catalog, operand.table), tableName: operand.table }
          : { derived: derived! };
      const topPart = this.outermost!.current;
      const source: Source = {
        alias: operand.alias,
        block,
        join: outer,
        topPart,
        isOptional,
        ...kind,
        places: new Map(),
        uses: new Map(),
        usedBy: new Set(),
      };
      if (this.sources.push(source) > MAX_SOURCES) unsupported('it has too many tables');
      block.sources.push(source);
    }
    this.addCondition(block, join.on, block.sources.slice(isLeft ? start : first), first);
  }

  /** A condition restricts only these sources, whatever else it names. */
  private addCondition(block: Block, condition: Items, restricted: readonly Source[], first = 0): void {
    // Inside parentheses, or after a comma, it cannot see all the sources that came before it.
    const isUnclear = (name: ColumnName): boolean => {
      const found = this.findIn(block, name);
      return (
        found !== undefined &&
        (block.sources.indexOf(found.source) < first ||
          (typeof block.current === 'object' && this.findOutside(block, name)))
      );
    };
    this.scan(block, condition, 'chooses', isUnclear);
    for (const fact of factsOf(condition)) {
      const place = this.find(block, fact.column);
      if ('among' in fact) {
        if (place && restricted.includes(place.source)) this.constants.push({ place, among: fact.among });
        continue;
      }
      const other = this.find(block, fact.equals);
      if (!place?.type || place.type !== other?.type) continue;
      if (restricted.includes(place.source)) this.link({ from: other, to: place, part: block.current });
      if (restricted.includes(other.source)) this.link({ from: place, to: other, part: block.current });
    }
  }

  private link(link: Link): void {
    if (this.links.push(link) > MAX_LINKS) unsupported('it has too many conditions');
  }

  private addColumns(block: Block, output: Output): void {
    const add = (name: string | undefined, place: Place | undefined): void => {
      const [column, alike] = [{ name, place, output }, block.columnsByName.get(name) ?? []];
      block.columns.push(column);
      alike.push(column);
      block.columnsByName.set(name, alike);
      if (++this.columnCount > MAX_COLUMNS) unsupported('it has too many columns');
    };
    if (output.star) {
      for (const source of this.starredBy(block, output))
        for (const name of source.table?.columns.keys() ?? source.derived!.columns.map((column) => column.name))
          add(name, name === undefined ? undefined : this.placeOf(source, name));
      return;
    }
    const name = plainColumn(output.expression);
    add(output.alias ?? name?.column, name && this.find(block, name));
  }

  private starredBy(block: Block, { table }: Output & { star: true }): Source[] {
    const sources = block.sources.filter(({ alias }) => table === undefined || alias === table);
    return sources.length > 0 ? sources : unsupported('it has a * of an outer query');
  }

  private useOutput(block: Block, output: Output, use: Use): void {
    const { current } = block;
    block.current = output;
    if (output.star) for (const source of this.starredBy(block, output)) this.useAll(source, use);
    else if (plainColumn(output.expression)) this.scan(block, output.expression, use);
    block.current = current;
  }

  private useAll(source: Source, use: Use): void {
    if (!this.note(source, ANY_ASSIGNED, use) || !source.derived) return;
    for (const output of source.derived.select.outputs) this.useOutput(source.derived, output, use);
  }

  private use({ source, name, inner }: Place, use: Use): void {
    if (!this.note(source, assigned(name), use) || !inner) return;
    const { block } = inner.source;
    const { current } = block;
    if (block === source.derived) block.current = block.columnsByName.get(name)![0]!.output;
    this.use(inner, use);
    block.current = current;
  }

  /** False if that was known. */
  private note({ uses, usedBy, block }: Source, event: RowEvent, use: Use): boolean {
    usedBy.add(block.current);
    // An aggregate of an outer block's columns makes an aggregate of that block.
    block.isAggregated ||= this.aggregates > 0;
    return uses.get(event) !== use && uses.get(event) !== 'chooses' && Boolean(uses.set(event, use));
  }

  /** GROUP BY, HAVING and ORDER BY may name an output, by its alias or its position. */
  private scanOrdering(block: Block, expressions: readonly Items[]): void {
    const [names, positions] = [new Set<string>(), new Set<number | 'any'>()];
    for (const all of expressions.map(leaves)) {
      const [first] = all;
      if (first && !['word', 'name', 'string'].includes(first.kind))
        positions.add(first.kind === 'number' ? Number(first.text) : 'any');
      for (const [at, leaf] of all.entries())
        if (isName(leaf) && !is(all[at - 1], 'mark', '.') && !is(all[at + 1], 'mark', '.')) names.add(leaf.text);
    }
    for (const [index, { name, output }] of block.columns.entries()) {
      // The database names an output without an alias in its own way, such as after its function.
      const isNamed =
        name === undefined
          ? !output.star && names.size > 0 && leaves(output.expression).some(({ text }) => names.has(text))
          : names.has(name);
      if (isNamed || positions.has(index + 1) || positions.has('any')) block.ordering.add(output);
    }
    for (const expression of expressions) this.scan(block, expression, 'chooses');
  }

  /** Notes each column, call and subquery of an expression. */
  private scan(block: Block, items: Items, use: Use, isUnclear?: (name: ColumnName) => boolean): void {
    if (is(items[0], 'word', 'select')) return void this.resolve(parseSelect(items), block, 'subquery');
    for (let at = 0; at < items.length; at++) {
      const item = items[at]!;
      const name = nameAt(items, at);
      if (item.kind === 'group') this.scan(block, item.items, use, isUnclear);
      else if (is(item, 'word', 'as') || (is(item, 'mark', ':') && is(items[at + 1], 'mark', ':') && ++at > 0))
        at = endOfType(items, at + 1) - 1;
      else if (is(item, 'word', 'collate')) at = (nameAt(items, at + 1)?.end ?? at + 1) - 1;
      else if (is(item, 'mark', '.')) unsupported('it has a field of a value');
      else if (!name) continue;
      else if (isParenthesised(items[name.end]) && !this.findIn(block, { table: undefined, column: item.text })) {
        this.scanCall(block, name.parts.at(-1)!, (items[name.end] as Group).items, use);
        at = name.end;
      } else if (is(items[name.end], 'mark', '.') && is(items[name.end + 1], 'operator', '*')) {
        this.useAll(this.sourceCalled(block, name.parts.at(-1)!) ?? unsupported('it has an unusual *'), use);
        at = name.end + 1;
      } else {
        const column = { table: name.parts.at(-2), column: name.parts.at(-1)! };
        if (isUnclear?.(column)) unsupported(`it is unclear which "${column.column}" a join means`);
        // A function can have the name of a column, as count often does.
        const isCall = isParenthesised(items[name.end]);
        if (isCall) this.scanCall(block, column.column, (items[name.end] as Group).items, use);
        this.scanName(block, column, item.kind === 'word', use);
        at = isCall ? name.end : name.end - 1;
      }
    }
  }

  private scanCall(block: Block, name: string, items: Items, use: Use): void {
    if (NOT_FUNCTIONS.includes(name)) unsupported(`it has ${name.toUpperCase()}`);
    const isSyntax = EXPRESSION_WORDS.has(name) && !['over', 'filter', 'group'].includes(name);
    const isAggregate = !isSyntax && name !== 'cast' && (EXPRESSION_WORDS.has(name) || !this.catalog.isScalar(name));
    block.isAggregated ||= isAggregate;
    block.hasWindow ||= name === 'over';
    this.aggregates += Number(isAggregate);
    this.scan(block, items, isAggregate ? 'chooses' : use);
    this.aggregates -= Number(isAggregate);
  }

  private scanName(block: Block, name: ColumnName, isUnquoted: boolean, use: Use): void {
    const { table, column } = name;
    const place = this.find(block, name);
    if (place) return this.use(place, use);
    const isKeyword = isUnquoted && (EXPRESSION_WORDS.has(column) || VALUE_WORDS.has(column));
    const isAlias = block.current === 'order' && block.columnsByName.has(column);
    if (table === undefined && isKeyword && mayBeAlias(block, column))
      unsupported(`it is unclear whether "${column}" is an alias`);
    if (table === undefined && (isKeyword || isAlias)) return;
    const row = table === undefined ? this.sourceCalled(block, column) : undefined;
    this.useAll(row ?? unsupported(`"${column}" is no column that is known`), 'chooses');
  }

  private sourceCalled(block: Block | undefined, alias: string): Source | undefined {
    return block && (block.sources.find((source) => source.alias === alias) ?? this.sourceCalled(block.parent, alias));
  }

  private find(block: Block, name: ColumnName): Place | undefined {
    const place = this.findIn(block, name);
    if (place || !block.parent) return place;
    const outer = this.find(block.parent, name);
    if (outer && this.mayHide(block, name)) unsupported(`it is unclear which "${name.column}" a subquery means`);
    return outer;
  }

  private findOutside({ parent }: Block, name: ColumnName): boolean {
    return parent !== undefined && (this.findIn(parent, name) !== undefined || this.findOutside(parent, name));
  }

  /** Whether the block may have something of this name that is not known as a column. */
  private mayHide({ sources, aliases, current }: Block, { table, column }: ColumnName): boolean {
    if (table !== undefined) return sources.some(({ alias }) => alias === table);
    const hasUnnamed = sources.some(({ derived }) => derived?.columnsByName.has(undefined));
    // While its joins are being resolved, a source that SQLite would let it see may be yet to come.
    const isInJoin = typeof current === 'object' && 'operand' in current;
    return hasUnnamed || isInJoin || /^(_?rowid_?|oid)$/.test(column) || aliases.has(column);
  }

  private findIn({ sources }: Block, { table, column }: ColumnName): Place | undefined {
    const places = sources.flatMap((source) =>
      table === undefined || source.alias === table ? (this.placeOf(source, column) ?? []) : [],
    );
    return places.length > 1 ? unsupported(`several tables have a column "${column}"`) : places[0];
  }

  private placeOf(source: Source, name: string): Place | undefined {
    const { table, derived, places } = source;
    if (places.has(name)) return places.get(name);
    if (table)
      return table.columns.has(name)
        ? places.set(name, { source, name, type: table.columns.get(name)!.type }).get(name)
        : undefined;
    const [column, twin] = derived!.columnsByName.get(name) ?? [];
    if (twin) unsupported(`a derived table has "${name}" twice`);
    if (!column) return undefined;
    const inner = column.place;
    const place = { source, name, type: inner?.type, inner };
    places.set(name, place);
    if (!inner?.type || inner.source.block !== derived) return place;
    const { select, isAggregated, hasWindow, groupedBy } = derived!;
    this.link({ from: inner, to: place });
    if (!select.limit && !select.offset && !hasWindow && (!isAggregated || groupedBy.has(inner)))
      this.link({ from: place, to: inner });
    return place;
  }
}

/** Whether each of the block's rows is one row of its FROM. */
export function keepsRows({ select, isAggregated }: Block): boolean {
  return !select.isDistinct && !isAggregated;
}

/** SQLite lets a condition, and a subquery in one, use the alias of an output. */
function mayBeAlias({ current, aliases, parent }: Block, name: string): boolean {
  const isInCondition = current === 'where' || (typeof current === 'object' && 'operand' in current);
  return (
    (isInCondition && aliases.has(name)) ||
    (parent !== undefined && (parent.aliases.has(name) || mayBeAlias(parent, name)))
  );
}

function leaves(items: Items): Token[] {
  return items.flatMap((item) => (item.kind === 'group' ? leaves(item.items) : item));
}

function endOfType(items: Items, start: number): number {
  let end = nameAt(items, start)?.end ?? unsupported('it has an unusual cast');
  while (items[end]?.kind === 'group' || TYPE_WORDS.includes(keywordAt(items, end))) end++;
  return end;
}
