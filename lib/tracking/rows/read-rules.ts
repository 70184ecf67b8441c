/*
 * The rules for a read, which index.ts explains.
 */
import { plainValue } from './conditions.js';
import { DELETED, INSERTED, type RowEvent, RowNames } from './names.js';
import type { Join } from './parse-select.js';
import type { Query } from './query.js';
import { keepsRows, type Link, type Part, type Place, type Source } from './query.js';
import type { Table } from './tables.js';
import {
  columnOf,
  literalOf,
  type ParameterReader,
  type ResultRows,
  type Values,
  valuesIn,
  valuesOf,
} from './values.js';

/** The values that a column must be among, in any row that matters to the result. */
type Pins = Map<Place, readonly string[]>;

export function namesRead(query: Query, parameters: ParameterReader, result: ResultRows | undefined): RowNames {
  const reading = new Reading(query, parameters, keepsRows(query.top) ? result : undefined);
  const names = new RowNames();
  for (const source of query.sources) if (source.table?.dependency) reading.addNames(source, source.table, names);
  return names;
}

class Reading {
  private readonly pins: Pins = new Map();
  private readonly isLimited: boolean;
  private readonly hasOffset: boolean;
  private readonly lookups: ReadonlySet<Part>;
  /** The index of the result's column that has the values of each place. */
  private readonly shown = new Map<Place, number>();
  /** For each table that is joined as the parent of a foreign key: the source with that key. */
  private readonly children = new Map<Source, Source>();

  constructor(
    private readonly query: Query,
    parameters: ParameterReader,
    private readonly result: ResultRows | undefined,
  ) {
    const { limit, offset } = query.top.select;
    const skipped = offset && plainValue(offset);
    this.hasOffset = offset !== undefined && !(skipped && String(literalOf(skipped, parameters)) === '0');
    this.isLimited = limit !== undefined || this.hasOffset || result?.isCut === true;
    this.lookups = result ? this.findLookups() : new Set();

    // Rule 1.
    for (const { place, among } of query.constants) this.pin(place, valuesIn(among, place.type, parameters));
    if (result) this.findShown();
    // Rule 2.
    for (const { from, to } of query.links) {
      const entersLookup = this.lookups.has(to.source.topPart) && from.source.topPart !== to.source.topPart;
      if (entersLookup) this.pin(to, this.returned(from));
    }
    for (let hasChanged = true; hasChanged;) {
      hasChanged = false;
      for (const { from, to } of query.links) hasChanged = this.pin(to, this.pins.get(from)) || hasChanged;
    }
    for (const link of query.links) this.noteForeignKey(link);
  }

  addNames(source: Source, table: Table, names: RowNames): void {
    const dependency = table.dependency!;
    names.of(dependency);
    if (this.isUnused(source)) return;
    const events = new Set([INSERTED, DELETED, ...source.uses.keys()]);
    const depend = (place: Place, values: readonly string[], on: Iterable<RowEvent>): void => {
      names.addValues(dependency, place.name, values);
      if (values.length > 0) names.addUnknown(dependency, place.name, on);
    };
    const pinned = this.bestPin(source, table);
    if (this.children.has(source) || (pinned && this.hasAllRows(pinned, table))) events.delete(INSERTED);

    // Rule 3.
    const key = source.places.get(table.primaryKey ?? '');
    const keys =
      key && key !== pinned && table.columns.get(key.name)!.isKey
        ? this.returned(key, table.columns.get(key.name)!.isNullable)
        : undefined;
    if (key && keys) {
      const ofReturned = [...events].filter((event) =>
        event === DELETED ? this.losesOnlyOwnRows(source) : source.uses.get(event) === 'shown',
      );
      if (ofReturned.length > 0) depend(key, keys, ofReturned);
      for (const event of ofReturned) events.delete(event);
    }
    if (pinned) depend(pinned, this.pins.get(pinned)!, events);
    else names.addEvents(dependency, events);
  }

  /** Says whether that was news. */
  private pin(place: Place, values: Values): boolean {
    const isNarrower = values !== undefined && values.length < (this.pins.get(place)?.length ?? Infinity);
    if (isNarrower) this.pins.set(place, values);
    return isNarrower;
  }

  private bestPin({ places }: Source, { columns, primaryKey }: Table): Place | undefined {
    const rank = (place: Place): number =>
      (place.name === primaryKey && columns.get(place.name)!.isUnique
        ? 0
        : 2000 - 1000 * Number(columns.get(place.name)!.isUnique)) + this.pins.get(place)!.length;
    const pinned = [...places.values()].filter((place) => this.pins.has(place) && columns.get(place.name)!.isKey);
    return pinned.sort((a, b) => rank(a) - rank(b))[0];
  }

  /** The joins and outputs of the outermost block that cannot choose the result's rows. */
  private findLookups(): Set<Part> {
    const { select, sources, ordering } = this.query.top;
    const lookups = new Set<Part>(select.outputs.filter((output) => !(this.isLimited && ordering.has(output))));
    // Last first, as a join is used only by those after it.
    for (const join of select.from.toReversed()) {
      const own = sources.filter((source) => source.join === join);
      const isHarmless = (part: Part): boolean =>
        part === join || lookups.has(part) || (part === 'order' && !this.isLimited);
      const isUsedHarmlessly = own.every(({ usedBy }) => [...usedBy].every(isHarmless));
      if (join.isLeft && isUsedHarmlessly && (!this.hasOffset || this.addsNoRows(join, own))) lookups.add(join);
    }
    return lookups;
  }

  /** Whether the join finds at most one row, as it is on a unique column. */
  private addsNoRows(join: Join, [source, ...others]: readonly Source[]): boolean {
    const isOnUnique = ({ from, to, part }: Link): boolean =>
      part === join &&
      to.source === source &&
      from.source !== source &&
      source.table?.columns.get(to.name)!.isUnique === true;
    return others.length === 0 && this.query.links.some(isOnUnique);
  }

  private findShown(): void {
    const { top, links } = this.query;
    const { shown } = this;
    const show = (place: Place | undefined, index: number): void => {
      if (!place || shown.has(place)) return;
      shown.set(place, index);
      if (place.inner && place.inner.source.block === place.source.derived) show(place.inner, index);
      // Columns that a WHERE or an inner join equates have one value in each row of the result.
      for (const { from, to, part } of links) {
        const isStrict =
          part === 'where' ||
          (typeof part === 'object' && 'operand' in part && !part.isLeft && !('joins' in part.operand));
        if (from === place && isStrict && place.source.block === top && to.source.block === top) show(to, index);
      }
    };
    top.columns.forEach(({ place }, index) => show(place, index));
  }

  /** The values that a place has in the result. With `mayBeNull`, a NULL may be that of a real row, which no name covers. */
  private returned(place: Place, mayBeNull = false): Values {
    const index = this.shown.get(place);
    const column =
      index === undefined
        ? undefined
        : columnOf(
            this.result,
            this.query.top.columns.map(({ name }) => name),
            index,
          );
    return column && !(mayBeNull && column.includes(null)) ? valuesOf(column, place.type) : undefined;
  }

  /** Whether deleting a row that is not in the result leaves the result as it is. */
  private losesOnlyOwnRows({ block, isOptional, join }: Source): boolean {
    const isLookup = this.lookups.has(join) && !('joins' in join.operand);
    return block === this.query.top && !this.hasOffset && (!isOptional || isLookup);
  }

  /** Whether the result has a row for each value of a unique column, so that no other can be inserted. */
  private hasAllRows(place: Place, { columns }: Table): boolean {
    // Texts that differ can have one spelling.
    const found = columns.get(place.name)!.isUnique && place.type !== 'text' ? this.returned(place) : undefined;
    return found !== undefined && this.pins.get(place)!.every((value) => found.includes(value));
  }

  /** Rule 4. A new parent has no children yet, unless it is one of a ring of rows that one statement has inserted. */
  private noteForeignKey({ from, to, part }: Link): void {
    let key = from;
    while (key.inner) key = key.inner;
    const parent = key.source.table?.columns.get(key.name)!.references;
    if (part === undefined || parent?.table !== to.source.tableName || parent?.column !== to.name) return;
    let child: Source | undefined = key.source;
    while (child && child !== to.source) child = this.children.get(child);
    if (!child && !this.children.has(to.source)) this.children.set(to.source, key.source);
  }

  /** Rule 5. A LEFT JOIN that nothing uses can only repeat rows, which DISTINCT undoes. */
  private isUnused(source: Source): boolean {
    const { top } = this.query;
    const { block, join } = source;
    if (!top.select.isDistinct || top.isAggregated || !join.isLeft || block.isAggregated) return false;
    const isInTop =
      block === top ||
      (top.sources.some(({ derived }) => derived === block) && !block.select.limit && !block.select.offset);
    const isUsed = ({ usedBy }: Source): boolean => [...usedBy].some((part) => part !== join);
    return isInTop && !block.sources.some((other) => other.join === join && isUsed(other));
  }
}
