import { hash } from 'node:crypto';
import type { Classes } from '../support/classes.js';
import { causedBy, KeepfreshError, show } from '../support/errors.js';
import { MAX_KEY_LENGTH } from '../support/limits.js';
import { isPromise, noop } from '../support/maybe.js';
import { badOption } from '../support/options.js';
import { digestOf } from './digest.js';
import { noteTemplate } from './former-spelling.js';
import { escapePart, escaper, type Key, partText, tryKey, userName } from './key.js';
import {
  badTemplate,
  fansOut,
  isWholeBody,
  parseTemplate,
  type Placeholder,
  readPlaceholder,
  readProperty,
  separatorsOf,
  type Template,
} from './template.js';

/** A template such as `'person:{params.id}'`, a list of parts, or a function of the context. */
export type KeyOption<Context> = Key | ((context: Context) => Key | null | undefined);

/** Templates or functions that each give a tag, or one function that gives them all. */
export type TagsOption<Context> = readonly KeyOption<Context>[] | ((context: Context) => readonly Key[]);

/** Why a name could not be made. The error is built only if someone reports it. */
export class NamingFailure {
  constructor(
    /** The same for all failures of one declaration. */
    readonly origin: string,
    readonly toError: () => KeepfreshError,
  ) {}
}

/** Makes the keys, tags or paths of one declaration. */
export interface Namer<Context> {
  /** Absent for a function. */
  readonly template?: Template;
  /** The roots that the names are made from. Absent if a function may read any. */
  readonly roots?: readonly string[] | undefined;
  /** Whether the names may depend on the result. */
  readonly late: boolean;
  names(context: Context, classes: Classes): string[] | NamingFailure;
}

export interface Grammar {
  readonly roots: readonly string[];
  /** Whether `*` may give several names. */
  readonly many: boolean;
  /** Whether an object stands for its digest, as in the key of a cached POST. */
  readonly hashesObjects?: boolean;
  /** Replaces the escaping of keys. */
  readonly encode?: (text: string, placeholder: Placeholder) => string;
  /** What a missing value leads to, and what to do about it. */
  readonly advice?: string;
}

export const DEFAULT_CREDENTIAL_HEADERS: readonly string[] = ['authorization', 'cookie', 'x-api-key'];

const DEFAULT_FIX =
  'A read then bypasses the cache and a write clears it. Check the spelling. A query parameter that may be left out ' +
  "takes the handler's own default, as in {query.page=1}.";

/** No escaped text has it, so a client cannot send text that is taken for an object's digest. */
const DIGEST_MARK = '%#';

/** A whole body that is text is hashed too, where it may be too long for a key. */
function isHashed(value: unknown, text: string | undefined, placeholder: Placeholder): boolean {
  if (value === undefined || value === null) return false;
  return typeof value === 'object'
    ? text === undefined
    : isWholeBody(placeholder) && String(text).length > MAX_KEY_LENGTH / 2;
}

function namesSecret({ root, path }: Placeholder): boolean {
  const [holder, name = ''] = [root, ...path].slice(-2);
  if (holder === 'headers') return DEFAULT_CREDENTIAL_HEADERS.includes(name.toLowerCase());
  if (/^(signedC|c)ookies$/.test(holder!))
    return /sess|token|auth|jwt|key|secret|[cx]srf|remember|login|id$/i.test(name);
  return (holder === 'session' && name === 'id') || name === 'sessionID';
}

export function compileKey<Context>(option: KeyOption<Context>, grammar: Grammar, place: string): Namer<Context> {
  if (typeof option === 'function') return functionNamer((context) => [option(context)], place, grammar.advice);
  const parts = Array.isArray(option) ? Array.from(option, listPart) : [partText(option)];
  if (parts.includes(undefined)) throw badOption(place, option, 'a template, a list of key parts or a function');
  const template = parseTemplate(parts.join(':'), grammar.roots, place);
  if (!grammar.many && fansOut(template)) {
    throw badTemplate(place, template.source, 'gives several keys. "*" is for evictions and tags.');
  }
  return templateNamer(template, grammar, place);
}

/**
 * A list such as `['person', '{params.id}']` can mean the parts of one key, or several keys. An eviction takes it both
 * ways, since evicting too much costs only a miss.
 */
export function compileEvictedKeys<Context>(
  option: KeyOption<Context>,
  roots: readonly string[],
  place: string,
): Namer<Context> {
  const compile = (key: KeyOption<Context>): Namer<Context> => compileKey(key, { roots, many: true }, place);
  const joined = compile(option);
  if (!Array.isArray(option)) return joined;
  const each = joinNamers(option.filter((part) => part !== '').map(compile));
  return {
    ...each,
    names(context, classes) {
      const [separate, whole] = [each.names(context, classes), joined.names(context, classes)];
      return separate instanceof NamingFailure || whole instanceof NamingFailure ? separate : [...separate, ...whole];
    },
  };
}

export function compileTags<Context>(
  option: TagsOption<Context> | undefined,
  roots: readonly string[],
  place: string,
  hashesObjects = false,
): Namer<Context> {
  if (typeof option === 'function') return functionNamer(option, place);
  if (option !== undefined && !Array.isArray(option)) throw badOption(place, option, 'a list, such as ["list"]');
  return joinNamers(
    (option ?? []).map((tag: KeyOption<Context>) => compileKey(tag, { roots, many: true, hashesObjects }, place)),
  );
}

export function joinNamers<Context>(namers: readonly Namer<Context>[]): Namer<Context> {
  return {
    roots: namers.every(({ roots }) => roots) ? namers.flatMap(({ roots }) => roots!) : undefined,
    late: namers.some((namer) => namer.late),
    names(context, classes) {
      const joined: string[] = [];
      for (const namer of namers) {
        const names = namer.names(context, classes);
        if (names instanceof NamingFailure) return names;
        for (const name of names) joined.push(name);
      }
      return joined;
    },
  };
}

export function functionNamer<Context>(
  make: (context: Context) => readonly unknown[],
  place: string,
  fix?: string,
): Namer<Context> {
  return {
    late: true,
    names(context, classes) {
      try {
        const values = make(context);
        if (!Array.isArray(values)) return unusable(place, 'the function', values, fix);
        const names = Array.from(values, (value) => tryKey(value, classes));
        const bad = names.indexOf(undefined);
        return bad === -1 ? (names as string[]) : unusable(place, 'the function', values[bad], fix);
      } catch (error) {
        return threw(place, error);
      }
    },
  };
}

function listPart(part: unknown): string | undefined {
  const text = partText(part);
  return text === undefined || text.includes('{') ? text : escapePart(text);
}

function templateNamer<Context>(template: Template, grammar: Grammar, place: string): Namer<Context> {
  const { literals, placeholders } = template;
  const encode = grammar.encode ?? escaper(separatorsOf(template));
  const origin = `${place} ${show(template.source)}`;
  const secret = placeholders.map(namesSecret);
  if (!grammar.encode) noteTemplate(template);

  function textOf(value: unknown, index: number, classes: Classes): string | NamingFailure {
    const placeholder = placeholders[index]!;
    const text = partText(value ?? placeholder.fallback, classes);
    if (grammar.hashesObjects && isHashed(value, text, placeholder))
      return DIGEST_MARK + digestOf(value, classes) + literals[index + 1]!;
    if (text === undefined) return unusable(origin, placeholder.source, value, grammar.advice);
    // Keys show up in events, logs and Redis, where a credential must not.
    return encode(secret[index] ? hash('sha256', text) : text, placeholder) + literals[index + 1]!;
  }

  function one(context: Context, classes: Classes): string[] | NamingFailure {
    let name = literals[0]!;
    for (let index = 0; index < placeholders.length; index++) {
      const text = textOf(readPlaceholder(placeholders[index]!, context), index, classes);
      if (typeof text !== 'string') return text;
      name += text;
    }
    for (const isTaken of template.taken) if (isTaken(name)) return collision(origin);
    return [userName(name)];
  }

  /** Placeholders with `*` advance together, so they must have the same number of elements. */
  function many(context: Context, classes: Classes): string[] | NamingFailure {
    const columns = placeholders.map((placeholder) => valuesOf(placeholder, context));
    const lengths = new Set(columns.filter((_, i) => placeholders[i]!.path.includes('*')).map(({ length }) => length));
    if (lengths.size > 1) return unusable(origin, 'one "*"', 'lists of different lengths');
    const names: string[] = [];
    for (let row = 0, [rows = 0] = lengths; row < rows; row++) {
      const texts = columns.map((column, index) => textOf(column[Math.min(row, column.length - 1)], index, classes));
      const failed = texts.find((text) => text instanceof NamingFailure);
      if (failed) return failed;
      names.push(userName(literals[0]! + (texts as string[]).join('')));
    }
    return names;
  }

  const render = fansOut(template) ? many : one;
  return {
    template,
    roots: placeholders.map(({ root }) => root),
    late: placeholders.some(({ root }) => root === 'result'),
    names(context, classes) {
      try {
        return render(context, classes);
      } catch (error) {
        return threw(origin, error);
      }
    },
  };
}

function valuesOf({ root, path }: Placeholder, context: unknown): unknown[] {
  let values = [(context as Record<string, unknown>)[root]];
  for (const property of path) {
    values = values.flatMap((value) => {
      if (property !== '*') return [readProperty(value, property)];
      return Array.isArray(value) || value instanceof Set ? [...(value as Iterable<unknown>)] : [undefined];
    });
  }
  return values;
}

function unusable(origin: string, part: string, value: unknown, fix = DEFAULT_FIX): NamingFailure {
  if (isPromise(value)) value.then(noop, noop);
  const problem = value === undefined || value === null ? 'no value' : `${show(value)}, not text or a number`;
  return new NamingFailure(
    origin,
    () => new KeepfreshError('KEEPFRESH_MISSING_VALUE', `${origin}: ${part} gave ${problem}. ${fix}`),
  );
}

function collision(origin: string): NamingFailure {
  const message = `${origin} gave a key that another declaration gives too, so that read bypassed. Start each with a word of its own.`;
  return new NamingFailure(origin, () => new KeepfreshError('KEEPFRESH_KEY_COLLISION', message));
}

function threw(origin: string, error: unknown): NamingFailure {
  return new NamingFailure(origin, () => causedBy('KEEPFRESH_CALLBACK_FAILED', `${origin} threw`, error));
}
