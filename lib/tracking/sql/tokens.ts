export type Dialect = 'postgres' | 'sqlite';

/** A `word` may be a keyword, and a `name` is quoted. Both are folded as the database does. A parameter's text is its
 * position from 1, or its name with the first character. `other` is a literal whose value is not worked out. */
export interface Token {
  readonly kind: 'word' | 'name' | 'string' | 'number' | 'parameter' | 'operator' | 'mark' | 'other' | 'unclosed';
  readonly text: string;
}

const WORD = /[A-Za-z_\x80-\uffff][\w$\x80-\uffff]*/y;
const NUMBER = /\d[\d.]*/y;
const PARAMETERS: Readonly<Record<Dialect, RegExp>> = { postgres: /\$\d+/y, sqlite: /\?\d*|[:@$][\w$\x80-\uffff]+/y };
const DOLLAR_QUOTE = /\$(?:[A-Za-z_\x80-\uffff][\w\x80-\uffff]*)?\$/y;
/** A run of operator characters, up to the start of a comment. */
const OPERATORS: Readonly<Record<Dialect, RegExp>> = {
  postgres: /(?:[+*<>=~!@#%^&|?]|-(?!-)|\/(?!\*)){1,63}/y,
  sqlite: /(?:[+*<>=~!#%^&|]|-(?!-)|\/(?!\*)){1,63}/y,
};
const LINE_END = /[\n\r]|$/g;
const MAX_NAME_BYTES = 63;

/** Splits SQL in one pass. `backslashes` says whether one escapes a quote in an ordinary string. */
export function tokenize(text: string, dialect: Dialect, backslashes = false): Token[] {
  const isPostgres = dialect === 'postgres';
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
      return tokens.push({ kind: 'other', text: '' });
    }
    const number = match(NUMBER);
    // As in 1e5, 0x1f and 1_000.
    if (number) return tokens.push({ kind: /\w/.test(text[at] ?? '') ? 'other' : 'number', text: number });
    const parameter = match(PARAMETERS[dialect]);
    if (parameter && !isPostgres && parameter[0] !== '?') return tokens.push({ kind: 'parameter', text: parameter });
    if (parameter) {
      const position = parameter === '?' ? positions + 1 : Number(parameter.slice(1));
      positions = Math.max(positions, position);
      return tokens.push({ kind: 'parameter', text: String(position) });
    }
    const operator = match(OPERATORS[dialect]);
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

const MAX_SHOWN_LENGTH = 400;

/** The statement for people to read, with no values in it. */
export function showTokens(tokens: readonly Token[]): string {
  let shown = '';
  for (const { kind, text } of tokens) {
    if (shown.length > MAX_SHOWN_LENGTH) return `${shown} …`;
    const part = ['word', 'name', 'operator', 'mark'].includes(kind) ? text : '?';
    if (part === '?' && shown.endsWith('?,')) shown = shown.slice(0, -1);
    else
      shown += shown === '' || '(.:'.includes(shown.at(-1)!) || (kind === 'mark' && part !== '(') ? part : ` ${part}`;
  }
  return shown;
}
