import { words } from '../words.js';
import { isClock } from './clock.js';
import type { Schema } from './schema.js';
import { CLOCK, READS, WRITES } from './schema.js';
import { isMark, type Token } from './tokens.js';

/** A body without these words, and without a call of a function that writes, writes nothing. */
const WRITING_WORDS = words(
  'insert update delete merge truncate execute call copy create alter drop refresh do grant revoke',
);

/** What the body of a function or trigger may do, by what the schema knows of the functions that it calls. */
export function effectsOf(body: readonly Token[], { functions, relations, dialect }: Schema): number {
  let effects = 0;
  for (const [at, { kind, text }] of body.entries()) {
    if (isClock(body, at, dialect)) effects |= CLOCK;
    if (kind === 'string') continue;
    // On MySQL, INSERT and REPLACE are both statements and functions on text.
    const isWriting =
      dialect === 'mysql' && ['insert', 'replace'].includes(text)
        ? !isMark(body[at + 1], '(')
        : WRITING_WORDS.has(text);
    if (kind === 'word' && isWriting) effects |= WRITES;
    // A temporary table is in no catalog that the watcher can see.
    if (relations.has(text) || (kind === 'word' && text === 'from' && !isMark(body[at + 2], '('))) effects |= READS;
    effects |= functions.get(isMark(body[at + 1], '(') ? text : `.${text}`) ?? 0;
  }
  return effects;
}
