export type Dialect = 'postgres' | 'sqlite' | 'mysql';

/** A `word` may be a keyword, and a `name` is quoted. Both are folded as the database does. A parameter's text is its
 * position from 1, or its name with the first character. `other` is a literal whose value is not worked out, and
 * `executable` a comment that MySQL may run. */
export interface Token {
  readonly kind:
    'word' | 'name' | 'string' | 'number' | 'parameter' | 'operator' | 'mark' | 'other' | 'unclosed' | 'executable';
  readonly text: string;
  /** It has MySQL's double quotes, which a setting makes those of a string or a name. Taking it for a name only adds tables. */
  readonly mayBeString?: boolean;
}

/** How each database spells its tokens. An operator is a run of such characters, up to the start of a comment. */
interface Syntax {
  readonly word: RegExp;
  readonly number: RegExp;
  readonly parameter: RegExp;
  readonly operator: RegExp;
  readonly lineComment: RegExp;
  readonly nameQuotes: string;
}

const WORD = /[A-Za-z_\x80-\uffff][\w$\x80-\uffff]*/y;
const NUMBER = /\d[\d.]*/y;
const SYNTAX: Readonly<Record<Dialect, Syntax>> = {
  postgres: {
    word: WORD,
    number: NUMBER,
    parameter: /\$\d+/y,
    operator: /(?:[+*<>=~!@#%^&|?]|-(?!-)|\/(?!\*)){1,63}/y,
    lineComment: /--[^\n\r]*/y,
    nameQuotes: '"',
  },
  sqlite: {
    word: WORD,
    number: NUMBER,
    parameter: /\?\d*|[:@$][\w$\x80-\uffff]+/y,
    operator: /(?:[+*<>=~!#%^&|]|-(?!-)|\/(?!\*)){1,63}/y,
    lineComment: /--[^\n]*/y,
    nameQuotes: '"`[',
  },
  mysql: {
    // A name may begin with a digit.
    word: /\d*[A-Za-z_$\x80-\uffff][\w$\x80-\uffff]*/y,
    number: NUMBER,
    parameter: /\?/y,
    operator: /:=|\|\||[<>=!]{1,3}|[-+*/~@%^&|]/y,
    lineComment: /(?:#|--(?![!-\uffff]))[^\n]*/y,
    nameQuotes: '`',
  },
};
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?\$/y;
const EXECUTABLE_COMMENT = /\/\*M?!/y;

const MAX_NAME_BYTES = 63;

/** Splits SQL in one pass. `backslashes` says whether one escapes a quote in an ordinary string. */
export function tokenize(text: string, dialect: Dialect, backslashes = false): Token[] {
  const [isPostgres, isMysql, syntax] = [dialect === 'postgres', dialect === 'mysql', SYNTAX[dialect]];
  const tokens: Token[] = [];
  let at = 0;
  let positions = 0;
  const match = (pattern: RegExp): string | undefined => {
    pattern.lastIndex = at;
    const found = pattern.exec(text)?.[0];
    if (found) at = pattern.lastIndex;
    return found;
  };
  const quoted = (close: string, escapes: boolean): string => {
    const start = ++at;
    while (at < text.length && (text[at] !== close || (close !== ']' && text[at + 1] === close))) {
      at += text[at] === close || (escapes && text[at] === '\\') ? 2 : 1;
    }
    if (at >= text.length) tokens.push({ kind: 'unclosed', text: '' });
    return text.slice(start, at++).replaceAll(close + close, close);
  };
  const lower = (name: string): string =>
    isMysql ? name.toLowerCase() : name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
  const addName = (kind: 'word' | 'name', name: string): void => {
    const folded = isPostgres && kind === 'name' ? name : lower(name);
    tokens.push({ kind, text: isPostgres ? clip(folded) : folded });
  };
  const addString = (escapes: boolean): void => {
    const content = quoted("'", escapes);
    tokens.push({ kind: 'string', text: content });
  };
  const readUnquoted = (): unknown => {
    const word = match(syntax.word);
    if (word) return addName('word', word);
    const dollarQuote = isPostgres && text[at] === '$' && match(DOLLAR_QUOTE);
    if (dollarQuote) {
      const end = text.indexOf(dollarQuote, at);
      at = end === -1 ? text.length : end + dollarQuote.length;
      return tokens.push({ kind: 'other', text: '' });
    }
    const number = match(syntax.number);
    // As in 1e5, 0x1f and 1_000.
    if (number) return tokens.push({ kind: /\w/.test(text[at] ?? '') ? 'other' : 'number', text: number });
    const parameter = match(syntax.parameter);
    if (parameter && !isPostgres && parameter[0] !== '?') return tokens.push({ kind: 'parameter', text: parameter });
    if (parameter) {
      const position = parameter === '?' ? positions + 1 : Number(parameter.slice(1));
      positions = Math.max(positions, position);
      return tokens.push({ kind: 'parameter', text: String(position) });
    }
    const operator = match(syntax.operator);
    // Both bind more loosely than AND.
    if (isMysql && (operator === '||' || operator === ':=')) return tokens.push({ kind: 'operator', text: 'or' });
    return tokens.push(operator ? { kind: 'operator', text: operator } : { kind: 'mark', text: text[at++]! });
  };

  while (at < text.length) {
    const [char, next] = [text[at]!, text[at + 1]];
    if (char <= ' ') at++;
    else if ((char === '-' || char === '#') && match(syntax.lineComment)) continue;
    else if (isMysql && char === '/' && match(EXECUTABLE_COMMENT)) tokens.push({ kind: 'executable', text: '' });
    else if (char === '/' && next === '*') at = endOfComment(text, at, isPostgres);
    else if (char === "'") addString(backslashes);
    else if (isPostgres && next === "'" && (char === 'e' || char === 'E')) {
      at++;
      addString(true);
    } else if (isMysql && char === '"')
      tokens.push({ kind: 'name', text: lower(quoted(char, backslashes)), mayBeString: true });
    else if (syntax.nameQuotes.includes(char)) addName('name', quoted(char === '[' ? ']' : char, false));
    else readUnquoted();
  }
  return tokens;
}

function endOfComment(text: string, start: number, nests: boolean): number {
  let depth = 1;
  let at = start + 2;
  while (at < text.length && depth > 0) {
    const pair = text[at]! + text[at + 1];
    const change = pair === '*/' ? -1 : Number(nests && pair === '/*');
    depth += change;
    at += change === 0 ? 1 : 2;
  }
  return at;
}

/** PostgreSQL cuts a longer name short, at the end of a character. */
function clip(name: string): string {
  if (name.length * 3 <= MAX_NAME_BYTES) return name;
  return Buffer.from(name)
    .subarray(0, MAX_NAME_BYTES)
    .toString()
    .replace(/\ufffd$/, '');
}

export const isWord = (token: Token | undefined, word: string): boolean =>
  token?.kind === 'word' && token.text === word;
export const isMark = (token: Token | undefined, mark: string): boolean =>
  token?.kind === 'mark' && token.text === mark;
export const wordOf = (token: Token | undefined): string => (token?.kind === 'word' ? token.text : '');

const MAX_SHOWN_LENGTH = 400;

/** The statement for people to read, with no values in it. */
export function showTokens(tokens: readonly Token[]): string {
  let shown = '';
  for (const { kind, text, mayBeString } of tokens) {
    if (shown.length > MAX_SHOWN_LENGTH) return `${shown} …`;
    const part = ['word', 'name', 'operator', 'mark'].includes(kind) && !mayBeString ? text : '?';
    if (part === '?' && shown.endsWith('?,')) shown = shown.slice(0, -1);
    else
      shown += shown === '' || '(.:'.includes(shown.at(-1)!) || (kind === 'mark' && part !== '(') ? part : ` ${part}`;
  }
  return shown;
}
