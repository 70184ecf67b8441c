import { ownText } from '../../support/bytes.js';
import { words } from '../words.js';
import { QueryScan, type ScanResult, WRITING_VERBS } from './query-scan.js';
import { type Dialect, isMark, isWord, showTokens, type Token, tokenize, wordOf } from './tokens.js';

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

/** More of those, on MySQL. */
const HARMLESS_ON_MYSQL = [
  'use',
  'unlock',
  'xa',
  'flush',
  'kill',
  'optimize',
  'check',
  'checksum',
  'describe',
  'desc',
  'do',
];
/** On MySQL these can call a function or run a write, as in `SET @x = f()` and `ANALYZE UPDATE`. */
const WRAPPERS = ['set', 'do', 'analyze', 'describe', 'desc', 'show'];

const MAX_DESCRIBED_LENGTH = 2000;

/** Words that can stand before a parenthesis and write nothing. They only save a wait for the catalog at start-up. */
const COMMON_CALLS = words(
  `select from join on using where and or not in any all exists as over filter by then else when values union lateral distinct
  array row cast count sum avg min max coalesce nullif lower upper length now version json_agg jsonb_agg array_agg
  json_build_array json_build_object jsonb_build_object row_to_json row_number unnest current_schema`,
);

/** What can be told of an SQL text, of one statement or several, without knowing the schema. */
export class Statement implements ScanResult {
  /** Every name that may be that of a relation or function, and every operator. */
  readonly words = new Set<string>();
  /** The names that stand where only a relation can, or only a function. */
  readonly relations = new Set<string>();
  readonly calls = new Set<string>();
  readonly writes = new Map<string, number>();
  /** The names before a dot, which may be those of databases. */
  readonly qualifiers = new Set<string>();
  /** The columns that it may update. */
  readonly assigned = new Set<string>();
  /** It may read and write anything, and `changesSchema` its definitions too. */
  isUnknown = false;
  changesSchema = false;
  /** It reads from a cursor that an earlier statement opened. */
  fetches = false;
  importsSnapshot = false;
  commits = false;
  /** It locks rows or tables, or samples them. */
  isVolatile = false;
  readsClock = false;
  /** The kind of statement that makes it `isUnknown`, such as `CALL`. */
  command = 'a statement that is not understood';
  private hasQuery = false;
  private shown: string | undefined;
  readonly touchesRows: boolean;
  /** False if it has no write, and calls only what is built in. */
  readonly mayWrite: boolean;
  /** The first word of each statement. */
  readonly verbs: string[] = [];

  /** A setting of the session decides whether `backslashes` escape a quote. Where it is not known, both readings count. */
  constructor(
    readonly text: string,
    private readonly dialect: Dialect,
    readonly backslashes?: boolean,
  ) {
    this.scanAll(tokenize(text, dialect, backslashes));
    const other =
      backslashes === undefined && dialect !== 'sqlite' && /\\['"]/.test(text) && tokenize(text, dialect, true);
    // The server runs no part of a text that ends inside a string.
    if (other && !other.some(({ kind }) => kind === 'unclosed')) this.scanAll(other, true);
    this.touchesRows = this.isUnknown || this.fetches || this.isVolatile || this.hasQuery;
    this.mayWrite = this.isUnknown || this.writes.size > 0 || [...this.calls].some((name) => !COMMON_CALLS.has(name));
  }

  /** They are not kept, as they take much more memory than the text. */
  tokens(): Token[] {
    return tokenize(this.text, this.dialect, this.backslashes);
  }

  /** Its text without the values in it, for the inspector. */
  describe(): string {
    this.shown ??= ownText(
      showTokens(tokenize(this.text.slice(0, MAX_DESCRIBED_LENGTH), this.dialect, this.backslashes)),
    );
    return this.shown;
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
    if (verb === 'lock') this.isVolatile = true;
    const wasUnknown = this.isUnknown;
    const isMysql = this.dialect === 'mysql';
    const isWrapper =
      isMysql &&
      WRAPPERS.includes(verb) &&
      tokens.some((token) => isMark(token, '(') || WRITING_VERBS.includes(wordOf(token)));
    if (isMysql && runsAnything(verb, tokens)) this.mayChangeSchema();
    else if (verb === 'fetch' || verb === 'move') this.fetches = true;
    else if (verb === 'execute' || (verb === 'commit' && has('prepared')) || (verb === 'xa' && has('commit')))
      this.isUnknown = true;
    else if (verb === 'explain' && (has('execute') || has('create'))) this.mayChangeSchema();
    else if (QUERIES.includes(verb) || isWrapper) {
      this.hasQuery = true;
      new QueryScan(this, this.dialect, verb, tokens, isGuess).run();
    } else if (!HARMLESS.includes(verb) && !(isMysql && HARMLESS_ON_MYSQL.includes(verb))) this.mayChangeSchema();
    if (this.isUnknown && !wasUnknown && !QUERIES.includes(verb)) this.command = `${verb.toUpperCase()} statement`;
  }

  private mayChangeSchema(): void {
    this.isUnknown = true;
    this.changesSchema = true;
  }
}

/** An executable comment, and MariaDB's `SET STATEMENT … FOR` and `BEGIN NOT ATOMIC`. */
function runsAnything(verb: string, tokens: readonly Token[]): boolean {
  const start = `${verb} ${wordOf(tokens[1])}`;
  return start === 'set statement' || start === 'begin not' || tokens.some(({ kind }) => kind === 'executable');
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

  of(text: string, backslashes?: boolean): Statement {
    const known = this.newer.get(text) ?? this.older.get(text);
    const fits = known !== undefined && (known.backslashes === backslashes || !text.includes('\\'));
    if (fits && this.newer.has(text)) return known;
    if (costOf(text) > GENERATION_BYTES / 16) return new Statement(text, this.dialect, backslashes);
    const statement = fits ? known : new Statement(ownText(text), this.dialect, backslashes);
    if (this.bytes > GENERATION_BYTES) [this.older, this.newer, this.bytes] = [this.newer, new Map(), 0];
    this.bytes += costOf(text);
    this.newer.set(statement.text, statement);
    return statement;
  }
}
