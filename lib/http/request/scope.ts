import { partText } from '../../keys/key.js';
import { compileKey, type KeyOption, type Namer, NamingFailure } from '../../keys/namer.js';
import { type Placeholder, readPlaceholder } from '../../keys/template.js';
import type { Classes } from '../../support/classes.js';
import { KeepfreshError, show } from '../../support/errors.js';
import { badOption } from '../../support/options.js';
import { type Context, REQUEST_ROOTS } from './context.js';

/** Roots that can say who has signed in, and roots by which a caller only picks a view. */
const IDENTITY_ROOTS = ['user', 'auth', 'session'];
const CHOICE_ROOTS = ['query', 'params', 'headers'];

const ADVICE =
  'Such requests bypass the cache. Run auth before the cache, and name the property that it sets, such as ' +
  '{user.id}, {user.sub} or {auth.sub}.';

export interface ScopeValue {
  /** Part of the variant. */
  readonly text: string;
  /** It is the template's default, and so names nobody. */
  readonly isDefault: boolean;
}

/** The `scope` of a declaration with one copy each. */
export class Scope {
  readonly namer: Namer<Context>;
  readonly placeholders: readonly Placeholder[];
  readonly hasDefaults: boolean;

  constructor(
    option: KeyOption<Context>,
    private readonly place: string,
  ) {
    this.namer = compileKey(option, { roots: REQUEST_ROOTS, many: false, advice: ADVICE }, place);
    this.placeholders = this.namer.template?.placeholders ?? [];
    this.hasDefaults = this.placeholders.some(({ fallback }) => fallback !== undefined);
    if (this.namer.template && this.placeholders.length === 0) {
      throw badOption(place, option, '"public", or a template such as "{user.id}"');
    }
  }

  valueOf(context: Context, classes: Classes): ScopeValue | NamingFailure {
    const names = this.namer.names(context, classes);
    if (names instanceof NamingFailure) return names;
    const text = JSON.stringify(names[0]);
    if (!this.hasDefaults) return { text, isDefault: false };

    const values = this.placeholders.map((placeholder) => partText(readPlaceholder(placeholder, context), classes));
    const missing = this.placeholders.filter((_, index) => values[index] === undefined);
    // In "{user.id}:{query.lang=en}", the default says nothing of who is asking.
    const namesSomeone =
      missing.every(({ root }) => CHOICE_ROOTS.includes(root)) &&
      this.placeholders.some(({ root }, index) => values[index] !== undefined && IDENTITY_ROOTS.includes(root));
    if (missing.length > 0 && !namesSomeone) return { text, isDefault: true };
    // Someone whose id is "guest" is not a guest.
    const looksLikeDefault = this.placeholders.some(
      ({ root, fallback }, index) =>
        fallback !== undefined && values[index] === fallback && !CHOICE_ROOTS.includes(root),
    );
    return { text: looksLikeDefault ? `${text}!` : text, isDefault: false };
  }

  /** For a request that has credentials, and only the default. */
  get missing(): NamingFailure {
    const origin = `${this.place} ${show(this.namer.template?.source)}`;
    const message = `${origin} has no value for a request with credentials, and its default is only for guests. ${ADVICE} If guests send cookies, list the ones that sign users in with credentialCookies.`;
    return new NamingFailure(origin, () => new KeepfreshError('KEEPFRESH_MISSING_VALUE', message));
  }
}
