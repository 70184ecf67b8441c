import { ownText } from '../../support/bytes.js';
import { type Findings, QueryScan } from './query-scan.js';
import { type Dialect, isMark, isWord, type Token, tokenize } from './tokens.js';

const QUERIES = [
  'select',
  'with',
  'values',
  'table',
  'insert',
  'replace',
  'update',
  'delete',
  'merge',
  'copy',
  'truncate',
  'declare',
  'explain',
  'refresh',
];
/** They neither read nor write a table's rows. */
const HARMLESS = [
  ...['begin', 'start', 'commit', 'end', 'rollback', 'abort', 'savepoint', 'release', 'prepare', 'deallocate', 'close'],
  ...[
    'set',
    'reset',
    'show',
    'discard',
    'listen',
    'unlisten',
    'notify',
    'lock',
    'checkpoint',
    'vacuum',
    'analyze',
    'reindex',
    'pragma',
  ],
];

/** What can be told of an SQL text, of one statement or several, without knowing the schema. */
export class Statement implements Findings {
  /** Every name that may be that of a relation or function, and every operator. */
  readonly words = new Set<string>();
  /** The names that stand where only a relation can, or only a function. */
  readonly relations = new Set<string>();
  readonly calls = new Set<string>();
  readonly writes = new Map<string, number>();
  /** The columns that it may update. */
  readonly assigned = new Set<string>();
  /** It may read and write anything, and `changesSchema` its definitions too. */
  isUnknown = false;
  changesSchema = false;
  /** It reads from a cursor that an earlier statement opened. */
  fetches = false;
  importsSnapshot = false;
  commits = false;
  /** It asks for a list of keys, as those do that gather the reads of several callers. */
  isBatch = false;
  /** The first word of each statement. */
  readonly verbs: string[] = [];

  constructor(
    text: string,
    private readonly dialect: Dialect,
  ) {
    this.scanAll(tokenize(text, dialect));
    // A session's setting decides what this means, so both readings count.
    if (dialect === 'postgres' && text.includes("\\'")) this.scanAll(tokenize(text, dialect, true), true);
  }

  get touchesRows(): boolean {
    return this.isUnknown || this.fetches || this.verbs.some((verb) => QUERIES.includes(verb));
  }

  private scanAll(tokens: readonly Token[], isGuess = false): void {
    let start = 0;
    for (let end = 0; end <= tokens.length; end++) {
      if (end < tokens.length && !isMark(tokens[end], ';')) continue;
      const first = tokens.slice(start, end).find((token) => !isMark(token, '('));
      if (first) this.scan(first.kind === 'word' ? first.text : '', tokens.slice(start, end), isGuess);
      start = end + 1;
    }
  }

  private scan(verb: string, tokens: readonly Token[], isGuess: boolean): void {
    const has = (word: string): boolean => tokens.some((token) => isWord(token, word));
    this.verbs.push(verb);
    if (verb === 'commit' || verb === 'end') this.commits = true;
    if (verb === 'set' && has('snapshot')) this.importsSnapshot = true;
    if (verb === 'fetch' || verb === 'move') this.fetches = true;
    else if (verb === 'execute' || (verb === 'commit' && has('prepared'))) this.isUnknown = true;
    else if (verb === 'explain' && (has('execute') || has('create'))) this.mayChangeSchema();
    else if (QUERIES.includes(verb)) new QueryScan(this, this.dialect, verb, tokens, isGuess).run();
    else if (!HARMLESS.includes(verb)) this.mayChangeSchema();
  }

  private mayChangeSchema(): void {
    this.isUnknown = true;
    this.changesSchema = true;
  }
}

const GENERATION_BYTES = 2 * 1024 * 1024;
/** What is kept of a statement takes a few times the memory of its text. */
const costOf = (text: string): number => 1500 + text.length * 4;

/** Remembers the statements that were seen lately, in bounded memory. */
export class Statements {
  private newer = new Map<string, Statement>();
  private older = new Map<string, Statement>();
  private bytes = 0;

  constructor(private readonly dialect: Dialect) {}

  of(text: string): Statement {
    const known = this.newer.get(text);
    if (known) return known;
    if (costOf(text) > GENERATION_BYTES / 16) return new Statement(text, this.dialect);
    const own = ownText(text);
    const statement = this.older.get(text) ?? new Statement(own, this.dialect);
    if (this.bytes > GENERATION_BYTES) [this.older, this.newer, this.bytes] = [this.newer, new Map(), 0];
    this.bytes += costOf(text);
    this.newer.set(own, statement);
    return statement;
  }
}
