import { isClock } from './clock.js';
import { type Dialect, isMark, isWord, type Token, tokenize, wordOf } from './tokens.js';
import { DELETE, INSERT, TRUNCATE, UPDATE } from './write-kinds.js';

const BEFORE_RELATION = ['from', 'join', 'straight_join', 'table', 'using'];
/** After these, a comma no longer separates relations. */
const AFTER_RELATIONS = [
  'where',
  'group',
  'order',
  'having',
  'limit',
  'offset',
  'window',
  'returning',
  'union',
  'intersect',
  'except',
  'set',
  'select',
  'for',
  'when',
];
const BEFORE_NAME = ['only', 'lateral', 'table'];
/** Functions whose arguments have a FROM of their own. */
const WITH_FROM = ['extract', 'substring', 'trim', 'overlay'];

export const WRITING_VERBS: readonly string[] = ['insert', 'replace', 'update', 'delete'];
const MODIFIERS = ['low_priority', 'high_priority', 'delayed', 'quick', 'ignore', 'into'];
/** They end the list of tables that an UPDATE or DELETE of MySQL may write. */
const AFTER_TARGETS = ['set', 'where', 'order', 'limit', 'returning'];
const LOCKS = ['update', 'share', 'no', 'key'];

/** What a scan adds to. */
export interface ScanResult {
  readonly words: Set<string>;
  readonly relations: Set<string>;
  readonly calls: Set<string>;
  readonly writes: Map<string, number>;
  readonly assigned: Set<string>;
  readonly qualifiers: Set<string>;
  isUnknown: boolean;
  changesSchema: boolean;
  isVolatile: boolean;
  readsClock: boolean;
}

/** What one pair of parentheses is in the middle of. */
interface Level {
  clause: 'relations' | 'assignments' | 'function with from' | undefined;
  /** Set among the tables of an UPDATE or DELETE of MySQL, any of which it may write. */
  writing?: number | undefined;
}

/** One pass over the tokens of one query. A reading that `isGuess` says nothing of which names must exist. */
export class QueryScan {
  private readonly levels: Level[] = [{ clause: undefined }];
  private readonly relations: string[] = [];
  private readonly ownNames = new Set<string>();
  /** The names before a dot, and those without one after them. A name in both is a table or an alias. */
  private readonly firstParts = new Set<string>();
  private readonly lastParts = new Set<string>();
  private target: string | undefined;

  constructor(
    private readonly found: ScanResult,
    private readonly dialect: Dialect,
    private readonly verb: string,
    private readonly tokens: readonly Token[],
    private readonly isGuess: boolean,
  ) {}

  run(): void {
    const { tokens, found, verb } = this;
    for (let at = 0; at < tokens.length; at++) {
      const { kind, text } = tokens[at]!;
      if (kind === 'operator') found.words.add(text);
      else if (kind === 'mark') this.mark(text, at);
      else if (kind === 'word' || kind === 'name') this.name(text, at);
      if (kind === 'word') this.keyword(text, at);
      found.readsClock ||= isClock(tokens, at, this.dialect);
      if (verb === 'truncate' && isMark(tokens[at], ',')) this.writeAt(at + 1, TRUNCATE);
    }
    if (verb === 'truncate') this.writeAt(isWord(tokens[1], 'table') ? 2 : 1, TRUNCATE);
    if (verb === 'refresh') this.writeAt(isWord(tokens[3], 'concurrently') ? 4 : 3, TRUNCATE);
    if (verb === 'copy' && !isMark(tokens[1], '(') && tokens.some((token) => isWord(token, 'from'))) {
      this.writeAt(isWord(tokens[1], 'binary') ? 2 : 1, INSERT);
    }
    for (const name of this.firstParts) if (!this.lastParts.has(name)) found.qualifiers.add(name);
    if (!this.isGuess) for (const name of this.relations) if (!this.ownNames.has(name)) found.relations.add(name);
  }

  private mark(mark: string, at: number): void {
    const { levels, tokens } = this;
    const { clause, writing } = levels.at(-1)!;
    if (mark === '(')
      levels.push({ clause: WITH_FROM.includes(wordOf(tokens[at - 1])) ? 'function with from' : undefined });
    else if (mark === ')' && levels.length > 1) levels.pop();
    else if (mark === ';') levels.splice(0, Infinity, { clause: undefined });
    else if (mark === ',' && (clause === 'relations' || writing === UPDATE)) this.relationAt(at + 1);
    else if (mark === ',' && clause === 'assignments') this.assignmentAt(at + 1);
  }

  private name(name: string, at: number): void {
    const { tokens, found } = this;
    const [before, after] = [tokens[at - 1], tokens[at + 1]];
    if (name === 'pg_temp' || (name === 'u' && after?.text === '&' && tokens[at + 2]?.kind === 'name'))
      found.isUnknown = true;
    const isDefined =
      isWord(before, 'with') ||
      isWord(before, 'recursive') ||
      (isMark(before, ',') && isMark(tokens[at - 2], ')') && this.levels.at(-1)!.clause === undefined);
    if (isDefined && (isWord(after, 'as') || isMark(after, '('))) this.ownNames.add(name);
    if (!isMark(after, '.')) this.lastParts.add(name);
    else if (isMark(tokens[at + 3], '(')) found.qualifiers.add(name);
    else if (!isMark(before, '.')) this.firstParts.add(name);
    // An alias for a column is often the name of a table too, as in "count(*) AS comments".
    if (isWord(before, 'as')) return;
    found.words.add(name);
    if (isMark(after, '(') && !this.isGuess) found.calls.add(name);
  }

  private keyword(word: string, at: number): void {
    const { tokens, found } = this;
    const level = this.levels.at(-1)!;
    const [before, after] = [wordOf(tokens[at - 1]), wordOf(tokens[at + 1])];
    if (isMark(tokens[at - 1], '.') || (before === 'as' && word !== 'table')) return;
    if (AFTER_RELATIONS.includes(word) || word === 'values') level.clause = undefined;
    if (word === 'tablesample' || (word === 'for' && LOCKS.includes(after))) found.isVolatile = true;

    if (word === 'set') this.assignmentsFrom(at + 1);
    if (this.dialect === 'mysql') this.mysqlKeyword(word, at, before);
    else if (word === 'into') this.into(at);
    else if (word === 'from' && before === 'delete') this.writeAt(at + 1, DELETE);
    else if (word === 'update') this.update(at, before, after);

    const isOtherFrom = word === 'from' && (before === 'distinct' || level.clause === 'function with from');
    if (!BEFORE_RELATION.includes(word) || isOtherFrom || (word === 'straight_join' && this.dialect !== 'mysql'))
      return;
    if (word === 'from' || (word === 'using' && level.writing)) level.clause = 'relations';
    this.relationAt(at + 1);
  }

  private mysqlKeyword(word: string, at: number, before: string): void {
    const { tokens, found } = this;
    const level = this.levels.at(-1)!;
    let next = at + 1;
    const isWrite = WRITING_VERBS.includes(word);
    while (isWrite && MODIFIERS.includes(wordOf(tokens[next]))) next++;
    if (AFTER_TARGETS.includes(word) && before !== 'for') level.writing = undefined;
    // SELECT … INTO sets a variable or writes a file.
    if (word === 'into' || (word === 'share' && before === 'in')) found.isVolatile ||= found.writes.size === 0;
    if (!isWrite || before === 'for') return;
    if (word === 'insert' || word === 'replace') {
      // Both are functions too.
      if (!isMark(tokens[at + 1], '(')) this.writeAt(next, word === 'insert' ? INSERT : INSERT | DELETE);
    } else if (before === 'key' && this.target !== undefined) {
      this.write(this.target, UPDATE);
      this.assignmentsFrom(at + 1);
    } else {
      level.writing = word === 'update' ? UPDATE : DELETE;
      if (word === 'update') this.relationAt(next);
    }
  }

  private assignmentsFrom(at: number): void {
    this.levels.at(-1)!.clause = 'assignments';
    this.assignmentAt(at);
  }

  private into(at: number): void {
    const before = wordOf(this.tokens[at - 1]);
    const isInsert = before === 'insert' || isWord(this.tokens[at - 3], 'insert');
    if (before === 'merge') this.writeAt(at + 1, INSERT | UPDATE | DELETE);
    else if (before === 'replace') this.writeAt(at + 1, INSERT | DELETE);
    else if (isInsert) this.writeAt(at + 1, INSERT);
    else {
      this.found.isUnknown = true;
      this.found.changesSchema = true;
    }
  }

  private update(at: number, before: string, after: string): void {
    if (before === 'do' && this.target !== undefined) this.write(this.target, UPDATE);
    else if (after === 'or') this.writeAt(at + 3, UPDATE | DELETE);
    else if (!['for', 'key', 'then'].includes(before)) this.writeAt(at + 1, UPDATE);
  }

  private assignmentAt(at: number): void {
    const { tokens, found } = this;
    // MySQL puts the table before a dot, and PostgreSQL the column.
    if (!isMark(tokens[at], '('))
      return void found.assigned.add(this.folded(tokens[at]) ?? '').add(this.nameAt(at)?.name ?? '');
    for (let next = at + 1; next < tokens.length && tokens[next]!.text !== ')' && tokens[next]!.text !== '('; next++)
      found.assigned.add(tokens[next]!.text);
  }

  /** The last part of the qualified name that starts here, and where it ends. */
  private nameAt(start: number): { name: string; end: number } | undefined {
    const { tokens } = this;
    const word = wordOf(tokens[start]);
    const isSource =
      this.verb === 'copy' && isWord(tokens[start - 1], 'from') && (word === 'stdin' || word === 'program');
    if (isSource || (word === 'rows' && isWord(tokens[start + 1], 'from'))) return undefined;
    let at = BEFORE_NAME.includes(word) ? start + 1 : start;
    while (isMark(tokens[at + 1], '.')) at += 2;
    const name = this.folded(tokens[at]);
    return name === undefined ? undefined : { name, end: at };
  }

  /** SQLite takes a string where it needs a name. */
  private folded(token: Token | undefined): string | undefined {
    if (token?.kind === 'string' && this.dialect === 'sqlite')
      return tokenize(`"${token.text.replaceAll('"', '""')}"`, 'sqlite')[0]!.text;
    return token?.kind === 'word' || token?.kind === 'name' ? token.text : undefined;
  }

  private relationAt(at: number): void {
    const { tokens, dialect } = this;
    const { writing } = this.levels.at(-1)!;
    const isColumnList = isWord(tokens[at - 1], 'using') && isMark(tokens[at], '(') && !isWord(tokens[at - 3], 'from');
    const isDerived = isMark(tokens[at], '(') && isWord(tokens[at + 1], 'select');
    if (writing && !isColumnList && !isDerived) this.writeAt(at, writing);
    const relation = this.nameAt(at);
    if (!relation || (dialect === 'mysql' && isWord(tokens[at], 'dual'))) return;
    this.noteQualifier(at);
    this.found.words.add(relation.name);
    if (!isMark(this.tokens[relation.end + 1], '(')) this.relations.push(relation.name);
  }

  private noteQualifier(at: number): void {
    if (isMark(this.tokens[at + 1], '.')) this.found.qualifiers.add(this.tokens[at]!.text);
  }

  private writeAt(at: number, kinds: number): void {
    this.noteQualifier(at);
    this.target = this.nameAt(at)?.name;
    if (this.target === undefined) this.found.isUnknown = true;
    else this.write(this.target, kinds);
  }

  private write(table: string, kinds: number): void {
    const { writes, words, relations } = this.found;
    writes.set(table, (writes.get(table) ?? 0) | kinds);
    words.add(table);
    relations.add(table);
  }
}
