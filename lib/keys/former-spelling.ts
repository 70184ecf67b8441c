import { MAX_KEY_LENGTH } from '../support/limits.js';
import { processWide } from '../support/process-wide.js';
import { escaper } from './key.js';
import { formerSeparatorsOf, separatorsOf, type Template } from './template.js';

const MAX_TEMPLATES = 1000;

/** The templates of this process, in either build, whose names version 0.1 spelled in another way. */
const respellers = processWide('respellers', () => new Map<string, (name: string) => string | undefined>());

const literally = (text: string): string =>
  text.replace(/[^]/g, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** Matches the names that a template can give, with a group for each value. */
export function patternOf(template: Template): RegExp {
  const value = `((?:%u[\\dA-F]{4}|%[\\dA-F]{2}|[^%:${literally(separatorsOf(template))}])*)`;
  return new RegExp(`^${template.literals.map(literally).join(value)}$`);
}

/** Makes the function that gives a name as version 0.1 had it, if it is one of this template's. */
export function respellerOf(template: Template): (name: string) => string | undefined {
  const pattern = patternOf(template);
  const escape = escaper(formerSeparatorsOf(template));
  const respell = (value: string): string =>
    value.replace(/%u.{4}|%..|[^%]+/g, (part) => (part[0] === '%' ? part : escape(part)));
  return (name) => {
    const values = pattern.exec(name)?.slice(1);
    return values && template.literals.reduce((text, literal, index) => text + respell(values[index - 1]!) + literal);
  };
}

export function noteTemplate(template: Template): void {
  if (separatorsOf(template).length === formerSeparatorsOf(template).length || respellers.size >= MAX_TEMPLATES) return;
  respellers.set(JSON.stringify(template.literals), respellerOf(template));
}

/** The other names under which instances of version 0.1 know these keys or tags. */
export function formerSpellings(names: readonly string[]): string[] {
  const former = new Set<string>();
  for (const respell of respellers.values()) {
    for (const name of names) {
      const other = respell(name);
      if (other !== undefined && other !== name && other.length <= MAX_KEY_LENGTH) former.add(other);
    }
  }
  return [...former];
}
