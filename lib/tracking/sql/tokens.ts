export type Dialect = 'postgres' | 'sqlite';

/** A `word` may be a keyword, and a `name` is quoted. Both are folded as the database does. */
export interface Token {
  readonly kind: 'word' | 'name' | 'string' | 'operator' | 'mark' | 'other' | 'unclosed';
  readonly text: string;
}

const WORD = /[A-Za-z_\x80-\uffff][\w$\x80-\uffff]*/y;
const NUMBER_OR_PARAMETER = /\$?\d[\d.]*/y;
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?\$/y;
/** A run of operator characters, up to the start of a comment. */
const OPERATOR = /(?:[+*<>=~!@#%^&|?]|-(?!-)|\/(?!\*)){1,63}/y;
const LINE_END = /[\n\r]|$/g;
const MAX_NAME_BYTES = 63;

/** Splits SQL in one pass. `backslashes` says whether one escapes a quote in an ordinary string. */
export function tokenize(text: string, dialect: Dialect, backslashes = false): Token[] {
  const isPostgres = dialect === 'postgres';
  const tokens: Token[] = [];
  let at = 0;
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
  const lower = (name: string): string => name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase());
  const addName = (kind: 'word' | 'name', name: string): void => {
    const folded = isPostgres && kind === 'name' ? name : lower(name);
    tokens.push({ kind, text: isPostgres ? clip(folded) : folded });
  };
  const addString = (escapes: boolean): void => {
    const content = quoted("'", escapes);
    tokens.push({ kind: 'string', text: content });
  };
  const readUnquoted = (): unknown => {
    const word = match(WORD);
    if (word) return addName('word', word);
    const dollarQuote = isPostgres && text[at] === '$' && match(DOLLAR_QUOTE);
    if (dollarQuote) {
      const end = text.indexOf(dollarQuote, at);
      at = end === -1 ? text.length : end + dollarQuote.length;
      return tokens.push({ kind: 'string', text: '' });
    }
    if (match(NUMBER_OR_PARAMETER)) return tokens.push({ kind: 'other', text: '' });
    const operator = match(OPERATOR);
    return tokens.push(operator ? { kind: 'operator', text: operator } : { kind: 'mark', text: text[at++]! });
  };

  while (at < text.length) {
    const [char, next] = [text[at]!, text[at + 1]];
    if (char <= ' ') at++;
    else if (char === '-' && next === '-') {
      LINE_END.lastIndex = at;
      at = isPostgres ? LINE_END.exec(text)!.index : text.indexOf('\n', at) + 1 || text.length;
    } else if (char === '/' && next === '*') at = endOfComment(text, at, isPostgres);
    else if (char === "'") addString(backslashes);
    else if (isPostgres && next === "'" && (char === 'e' || char === 'E')) {
      at++;
      addString(true);
    } else if (char === '"' || (!isPostgres && (char === '`' || char === '[')))
      addName('name', quoted(char === '[' ? ']' : char, false));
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
