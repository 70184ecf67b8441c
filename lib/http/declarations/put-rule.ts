import type { Core } from '../../cache/core/core.js';
import { type Lifetime, parseLifetime } from '../../cache/options/lifetime.js';
import { compileKey, compileTags, type Namer } from '../../keys/namer.js';
import { checkNames, optional } from '../../support/options.js';
import { CLIENT_OPTIONS, ClientRules } from '../request/clients.js';
import { type Context, RESPONSE_ROOTS } from '../request/context.js';
import type { PutOptions, RouteCacheOptions } from './options.js';

const PLACE = 'put()';

/** One `put` declaration. */
export class PutRule {
  readonly key: Namer<Context> | undefined;
  readonly tags: Namer<Context>;
  readonly clients: ClientRules;
  readonly ttl: Lifetime['ttl'] | undefined;
  readonly condition: ((context: Context) => boolean) | undefined;
  readonly unless: ((context: Context) => boolean) | undefined;

  constructor(
    readonly core: Core,
    options: PutOptions,
    defaults: RouteCacheOptions,
  ) {
    checkNames(options, ['key', 'tags', 'ttl', 'scope', 'condition', 'unless', ...CLIENT_OPTIONS], PLACE);
    const { key } = options;
    this.key =
      key === undefined
        ? undefined
        : compileKey<Context>(key, { roots: RESPONSE_ROOTS, many: false }, `key of ${PLACE}`);
    this.tags = compileTags<Context>(options.tags, RESPONSE_ROOTS, `tags of ${PLACE}`);
    this.clients = new ClientRules(core, options, defaults, PLACE);
    this.ttl = parseLifetime(options, PLACE).ttl;
    this.condition = optional(options.condition, 'function', `condition of ${PLACE}`);
    this.unless = optional(options.unless, 'function', `unless of ${PLACE}`);
  }
}
