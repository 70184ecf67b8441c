import { type Dialect, isMark, type Token } from './tokens.js';

const KEYWORDS = ['current_timestamp', 'current_date', 'current_time', 'localtimestamp', 'localtime'];
const TEXTS = /^\s*(now|today|tomorrow|yesterday)\b[\s\d:.]*$/i;
/** SQLite's date functions take the present where they are given no time. */
const SQLITE_FUNCTIONS = ['date', 'time', 'datetime', 'julianday', 'unixepoch'];

/** Whether a text stands for the present where it is taken as a time. */
export const meansNow = (text: unknown): boolean => typeof text === 'string' && text.length < 30 && TEXTS.test(text);

/** Whether this token reads the clock. Functions such as PostgreSQL's `now()` are known from the catalog. */
export function isClock(tokens: readonly Token[], at: number, dialect: Dialect): boolean {
  const { kind, text } = tokens[at]!;
  if (kind !== 'word') return kind === 'string' && meansNow(text);
  if (KEYWORDS.includes(text)) return true;
  if (dialect !== 'sqlite' || !isMark(tokens[at + 1], '(')) return false;
  if (text === 'strftime') return isMark(tokens[at + 3], ')');
  return (
    SQLITE_FUNCTIONS.includes(text) && (isMark(tokens[at + 2], ')') || /^subsec/i.test(tokens[at + 2]?.text ?? ''))
  );
}
