import { KeepfreshError, show } from '../support/errors.js';
import { patternOf, respellerOf } from './former-spelling.js';
import { formerSeparatorsOf, separatorsOf, type Template } from './template.js';

/** A literal character, or a placeholder with the characters that it can never produce. */
type Token = string | { readonly never: string };

const RELOAD_ADVICE = ' If a hot reload has declared it again, reload the module that creates the cache too.';

/** Refuses a second declaration that could be served the first one's entry. */
export class Declarations {
  private readonly templates: { template: Template; owner: unknown }[] = [];
  private readonly names = new Map<string, unknown>();

  /** Forgets a template with this text that `isReplaced` accepts the owner of. Says whether there was one. */
  replace(template: Template | undefined, isReplaced: (owner: unknown) => boolean): boolean {
    const index = this.templates.findIndex(
      (known) => known.template.source === template?.source && isReplaced(known.owner),
    );
    if (index !== -1) this.templates.splice(index, 1);
    return index !== -1;
  }

  addTemplate(template: Template | undefined, owner: unknown): void {
    if (!template || this.templates.some((known) => known.template === template)) return;
    const others = this.templates.filter((known) => known.owner !== owner);
    const clash = others.find((known) => overlap(known.template, template, formerSeparatorsOf));
    if (!clash) {
      this.templates.push({ template, owner });
      for (const { template: other } of others.filter((known) => overlap(known.template, template, separatorsOf))) {
        giveWay(template, other);
        giveWay(other, template);
      }
    } else {
      throw new KeepfreshError(
        'KEEPFRESH_KEY_COLLISION',
        `keys ${show(clash.template.source)} and ${show(template.source)} could name the same entry. Start each with ` +
          'its own word, as in "zone:{params.id}". If they do return the same data, pass sharedKey: true.' +
          (clash.template.source === template.source ? RELOAD_ADVICE : ''),
      );
    }
  }

  addName(name: string, owner: unknown): void {
    if (!this.names.has(name)) this.names.set(name, owner);
    else if (this.names.get(name) !== owner) {
      throw new KeepfreshError(
        'KEEPFRESH_KEY_COLLISION',
        `two functions on one cache are both called ${show(name)}. Give each its own name option.${RELOAD_ADVICE}`,
      );
    }
  }
}

/** Two templates that only the escapes of version 0.1 kept apart stay allowed, without the names that needed those. */
function giveWay(template: Template, other: Template): void {
  const [pattern, respell] = [patternOf(other), respellerOf(template)];
  template.taken.push((name) => pattern.test(name) && respell(name) !== name);
}

export function mayOverlap(first: Template, second: Template): boolean {
  return overlap(first, second, separatorsOf);
}

function tokensOf(template: Template, separators: string): Token[] {
  const placeholder = { never: `:${separators}` };
  return template.literals.flatMap((literal, index) => [...(index > 0 ? [placeholder] : []), ...literal.split('')]);
}

/** Walks both templates at once, looking for any text that both can produce. */
function overlap(first: Template, second: Template, escaped: (template: Template) => string): boolean {
  const a = tokensOf(first, escaped(first));
  const b = tokensOf(second, escaped(second));
  const reached = new Set([0]);
  const width = b.length + 1;
  for (const state of reached) {
    const x = a[Math.floor(state / width)];
    const y = b[state % width];
    if (x === undefined && y === undefined) return true;
    if (typeof x === 'object' || (x !== undefined && typeof y === 'object' && !y.never.includes(x))) {
      reached.add(state + width);
    }
    if (typeof y === 'object' || (y !== undefined && typeof x === 'object' && !x.never.includes(y))) {
      reached.add(state + 1);
    }
    if (typeof x === 'string' && x === y) reached.add(state + width + 1);
  }
  return false;
}
