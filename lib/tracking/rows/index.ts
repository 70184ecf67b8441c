/*
 * Which rows a statement reads or writes, as a pure function of its text, its parameters, the catalog and its result.
 *
 * An event is an insert (+), a delete (-) or an assignment to a column. A key column is an indexed or foreign-key column
 * of an integer type, uuid or text. There are three kinds of name:
 *
 *     T:e      event e in any row of table T
 *     T.c=v    any event in a row whose key column c is or was v
 *     T.c?e    event e in a row whose value in c the writer does not know
 *
 * A write invalidates T:e for each of its events. For each key column it also invalidates T.c=v for the old and new
 * values, or else T.c?e. It knows values from VALUES, SET, the top-level AND-ed comparisons of its WHERE, and RETURNING.
 *
 * A read is judged for each occurrence of a table, whose events are +, - and the columns that it uses. If c is pinned to
 * some values, it depends on T.c=v for those and on T.c?e. Otherwise it depends on T:e.
 *
 *   1. Constants. `c = value`, IN and ANY pin c, and `c = d` carries the pin of d to c. A WHERE restricts only its own
 *      block, and a LEFT JOIN's ON only its right side. Pins enter a derived table only if it has no LIMIT or window.
 *   2. Lookups. A LEFT JOIN or a subquery in the select list that cannot choose the result's rows is a lookup. Inside
 *      it, `c = d` pins c to the values that the outer column d has in the result.
 *   3. Returned rows. If the result has a table's primary key, the columns that are only shown are pinned to those keys.
 *      So is a delete, where losing another row cannot change the result. An insert does not count if the result has a
 *      row for each pinned value of a unique column.
 *   4. Foreign keys. An insert does not count for a parent that is joined through a foreign key that always holds.
 *   5. Unused joins. Under DISTINCT, a LEFT JOIN that nothing uses does not count.
 *
 * Rules 2 and 3 need the whole result, and are off under DISTINCT, grouping, aggregates, windows and set functions.
 *
 * Why this is sound: take the changed rows one at a time. A change that has none of the entry's names leaves the result as
 * it was, so the names that were taken from the result still hold for the next change. A name may be coarser than
 * equality, and never finer. Whatever is not fully understood falls back to whole tables.
 */
import type { RowAnalysis } from '../footprint.js';
import { isMark, isWord, type Token } from '../sql/tokens.js';
import { RowNames } from './names.js';
import { parseSelect } from './parse-select.js';
import { parseWrite, type Write } from './parse-write.js';
import { Query } from './query.js';
import { namesRead } from './read-rules.js';
import { attempt, type RowCatalog, unsupported, Unsupported } from './tables.js';
import { keywordAt, treeOf } from './tree.js';
import type { ParameterReader, ResultRows } from './values.js';
import { namesWritten, writableTable } from './write-rules.js';

/** What is known of one execution. Anything that is absent is unknown. */
export interface ExecutionFacts {
  /** By position, or by name. */
  readonly parameters?: readonly unknown[] | Readonly<Record<string, unknown>> | undefined;
  readonly result?: ResultRows | undefined;
  /** How many rows a write has changed. */
  readonly rowCount?: number | undefined;
  /** The server has warned of the write, so it may have stored other values than it was given. */
  readonly hasWarnings?: boolean;
}

/** One statement, parsed and resolved against one catalog. */
export class RowPlan {
  private readonly parsed: Query | Write | Unsupported;
  /** The parameters that are cast somewhere, and those that stand in several places. */
  private readonly cast = new Set<string>();
  private readonly repeated = new Set<string>();
  private readonly hasSubquery: boolean;
  private readonly parameterNames = new Set<string>();

  constructor(
    tokens: readonly Token[],
    private readonly catalog: RowCatalog,
  ) {
    this.noteParameters(tokens);
    this.hasSubquery = tokens.some((token) => isWord(token, 'select') || isWord(token, 'table'));
    this.parsed = attempt(() => {
      const items = treeOf(tokens);
      const isWrite = ['insert', 'update', 'delete'].includes(keywordAt(items, 0));
      return isWrite ? parseWrite(items) : new Query(parseSelect(items), catalog);
    });
  }

  read({ parameters, result }: ExecutionFacts): RowAnalysis {
    const { parsed } = this;
    if (
      'kind' in parsed &&
      !this.hasSubquery &&
      (parsed.returning.length === 0 || (parsed.kind === 'insert' && !parsed.assignments))
    )
      // Such as the insert of a request log. It shows nothing of the rows that were there.
      return analysisOf(new RowNames());
    return analysisOf(
      parsed instanceof Query ? namesRead(parsed, this.readerOf(parameters), result) : this.failure('it is a write'),
    );
  }

  /**
   * A write of no rows has no names. With `mayBeSecond`, another instance may have just made the same change and not have
   * invalidated yet, so one that is aimed at particular rows counts as if it had found them. That of a poller,
   * such as `WHERE due`, still does not.
   */
  written({ parameters, result, rowCount, hasWarnings }: ExecutionFacts, mayBeSecond = false): RowAnalysis {
    const { parsed, catalog, repeated } = this;
    if (parsed instanceof Query || parsed instanceof Unsupported) return analysisOf(this.failure('it is a read'));
    const read = this.readerOf(parameters);
    // In two places, it has the type of the first, and a conversion to that can change its text.
    const storedParameters: ParameterReader = (token) => (repeated.has(token.text) ? undefined : read(token));
    const analyse = (): RowNames => {
      writableTable(catalog, parsed.table);
      const isEmpty = rowCount === 0 || (parsed.returning.length > 0 && result?.rows.length === 0);
      const isAimed = parsed.kind === 'insert' || parsed.where.length > 0;
      if (isEmpty && !(mayBeSecond && isAimed)) return new RowNames();
      if (hasWarnings && !isEmpty) unsupported('the server has warned of it');
      return namesWritten(parsed, catalog, {
        parameters: read,
        storedParameters,
        result: isEmpty ? undefined : result,
      });
    };
    return analysisOf(attempt(analyse));
  }

  private failure(otherwise: string): Unsupported {
    return this.parsed instanceof Unsupported ? this.parsed : new Unsupported(otherwise);
  }

  private noteParameters(tokens: readonly Token[]): void {
    for (const [at, { kind, text }] of tokens.entries()) {
      if (kind !== 'parameter') continue;
      if (this.parameterNames.has(text)) this.repeated.add(text);
      this.parameterNames.add(text);
      let next = at + 1;
      while (isMark(tokens[next], ')')) next++;
      if (isMark(tokens[next], ':') || (isWord(tokens[at + 1], 'as') && isMark(tokens[at - 1], '(')))
        this.cast.add(text);
    }
  }

  /** The tokenizer calls positional parameters `1`, `2` and so on, and keeps the first character of a named one. */
  private readerOf(given: ExecutionFacts['parameters']): ParameterReader {
    const { cast, parameterNames } = this;
    const isList = Array.isArray(given);
    // A named parameter takes up a position too.
    const fits =
      isList &&
      given.length === parameterNames.size &&
      [...parameterNames].every((name) => Number(name) <= given.length);
    return ({ text }) => {
      if (!given || cast.has(text)) return undefined;
      if (isList) return fits ? (given[Number(text) - 1] as unknown) : undefined;
      const named = given as Readonly<Record<string, unknown>>;
      return Number(text) > 0 || (text in named && text.slice(1) in named)
        ? undefined
        : (named[text] ?? named[text.slice(1)]);
    };
  }
}

function analysisOf(names: RowNames | Unsupported): RowAnalysis {
  return names instanceof Unsupported ? { ok: false, reason: names.reason } : { ok: true, byTable: names.byTable };
}
