import { KeepfreshError, show, suggest } from '../support/errors.js';

export interface Placeholder {
  /** As it was written, with its braces. */
  readonly source: string;
  readonly root: string;
  /** Property names below the root. `*` stands for each element. */
  readonly path: readonly string[];
  readonly fallback: string | undefined;
}

export interface Template {
  readonly source: string;
  /** The text before, between and after the placeholders: one more than there are of those. */
  readonly literals: readonly string[];
  readonly placeholders: readonly Placeholder[];
  /** Tests for names that it must not give, because they are another declaration's. */
  readonly taken: ((name: string) => boolean)[];
}

const FORBIDDEN = ['__proto__', 'constructor', 'prototype'];

export function badTemplate(place: string, source: string, problem: string): KeepfreshError {
  return new KeepfreshError('KEEPFRESH_BAD_TEMPLATE', `${place} ${show(source)} ${problem}`);
}

export function parseTemplate(source: string, roots: readonly string[], place: string): Template {
  const fail = (problem: string): never => {
    throw badTemplate(place, source, problem);
  };
  if (source === '') fail('is empty. Give text, or a placeholder in braces.');
  const pieces = source.split(/(\{[^{}]*\})/);
  const literals = pieces.filter((_, index) => index % 2 === 0);
  if (literals.some((literal) => /[{}]/.test(literal))) fail('has a brace without its partner.');
  if (literals.slice(1, -1).some((literal) => literal === '' || literal.includes('%'))) {
    fail('could give one key for different values. Separate its placeholders, with ":" for example, and not with "%".');
  }
  const placeholders = pieces.filter((_, index) => index % 2 === 1).map((text) => parsePlaceholder(text, roots, fail));
  return { source, literals, placeholders, taken: [] };
}

function parsePlaceholder(source: string, roots: readonly string[], fail: (problem: string) => never): Placeholder {
  const [name = '', ...fallback] = source.slice(1, -1).split('=');
  const [root = '', ...path] = name.trim().split('.');
  if (!roots.includes(root)) {
    fail(
      root === 'result'
        ? 'names the result, which does not exist before the call. Use it in tags instead.'
        : `has no root ${show(root)}. ${suggest(root, roots)}`,
    );
  }
  if (path.includes('')) fail(`has an empty property name in ${source}.`);
  if (path.some((property) => FORBIDDEN.includes(property))) fail(`may not read ${FORBIDDEN.join(', ')}.`);
  return {
    source,
    root,
    path: root === 'headers' ? path.map((property) => property.toLowerCase()) : path,
    fallback: fallback.length > 0 ? fallback.join('=') : undefined,
  };
}

/**
 * The characters that must be escaped in values, beside `%` and `:`. Text with a `:` keeps its two placeholders apart
 * by that alone, so that the template and a list of its parts give one key.
 */
export function separatorsOf(template: Template): string {
  return charactersOf(template.literals.slice(1, -1).filter((literal) => !literal.includes(':')));
}

/** Version 0.1 escaped every character that stands between placeholders. */
export function formerSeparatorsOf(template: Template): string {
  return charactersOf(template.literals.slice(1, -1));
}

function charactersOf(texts: readonly string[]): string {
  return [...new Set(texts.join('').replaceAll(':', '').split(''))].join('');
}

export function fansOut(template: Template): boolean {
  return template.placeholders.some((placeholder) => placeholder.path.includes('*'));
}

export function readPlaceholder({ root, path }: Placeholder, context: unknown): unknown {
  let value = (context as Record<string, unknown>)[root];
  for (const property of path) value = readProperty(value, property);
  return value;
}

/** Reads an own property, or a getter that a class declares. */
export function readProperty(target: unknown, name: string): unknown {
  if (typeof target !== 'object' || target === null) return undefined;
  if (Object.hasOwn(target, name)) return (target as Record<string, unknown>)[name];
  for (let proto = Reflect.getPrototypeOf(target); proto; proto = Reflect.getPrototypeOf(proto)) {
    const found = Object.getOwnPropertyDescriptor(proto, name);
    if (found) return found.get?.call(target);
  }
  return undefined;
}

export function isWholeBody({ root, path }: Placeholder): boolean {
  return root === 'body' && path.length === 0;
}
