import { KeepfreshError, show } from '../support/errors.js';
import { separatorsOf, type Template } from './template.js';

/** A literal character, or a placeholder with the characters that it can never produce. */
type Token = string | { readonly never: string };

/** Refuses a second declaration that could answer with the first one's entry. */
export class Declarations {
  private readonly templates: { template: Template; owner: unknown }[] = [];
  private readonly names = new Map<string, unknown>();

  addTemplate(template: Template | undefined, owner: unknown): void {
    if (!template || this.templates.some((known) => known.template === template)) return;
    const clash = this.templates.find((known) => known.owner !== owner && overlap(known.template, template));
    if (!clash) this.templates.push({ template, owner });
    else {
      throw new KeepfreshError(
        'KEEPFRESH_KEY_COLLISION',
        `keys ${show(clash.template.source)} and ${show(template.source)} could name the same entry. Start each with ` +
          'a word of its own, as in "zone:{params.id}". If they do give the same answers, pass sharedKey: true.',
      );
    }
  }

  addName(name: string, owner: unknown): void {
    if (!this.names.has(name)) this.names.set(name, owner);
    else if (this.names.get(name) !== owner) {
      throw new KeepfreshError(
        'KEEPFRESH_KEY_COLLISION',
        `two functions on one cache are both called ${show(name)}. Give each its own name option.`,
      );
    }
  }
}

function tokensOf(template: Template): Token[] {
  const placeholder = { never: `:${separatorsOf(template)}` };
  return template.literals.flatMap((literal, index) => [...(index > 0 ? [placeholder] : []), ...literal.split('')]);
}

/** Walks both templates at once, looking for any text that both can produce. */
function overlap(first: Template, second: Template): boolean {
  const a = tokensOf(first);
  const b = tokensOf(second);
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
