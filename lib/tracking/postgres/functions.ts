import { effectsOf } from '../sql/function-body.js';
import { CLOCK, READS, type Schema, VOLATILE, WRITES } from '../sql/schema.js';
import { type Token, tokenize } from '../sql/tokens.js';

export type Oid = string;

/** `body` is the source of a function in SQL or PL/pgSQL. `isPure` says that it is an extension's, and `IMMUTABLE`. */
export type FunctionRow = [
  Oid,
  name: string,
  volatility: string,
  isNative: boolean,
  takesRow: boolean,
  body: string | null,
  isPure: boolean,
];

export interface KnownFunction {
  readonly name: string;
  effects: number;
  /** As a trigger, it changes only the row that it is given. */
  isHarmlessTrigger: boolean;
  readonly body: readonly Token[] | undefined;
}

export type Functions = ReadonlyMap<Oid, KnownFunction>;

/** Native functions that run SQL which they are given as text, or read and write large objects. */
const NATIVE_READERS = /^(\w+_to_xml\w*|ts_stat|ts_rewrite|crosstab\d?|connectby|xpath_table|lo_get|loread)$/;
const NATIVE_WRITERS = /^(dblink\w*|lo_(put|unlink|truncate\w*|from_bytea|import)|lowrite)$/;
const CLOCKS = /^(now|age|timeofday|(transaction|statement|clock)_timestamp)$/;
/** `VOLATILE`, though a hit that skips them loses nothing. */
const SKIPPABLE = /^(pg_sleep\w*|set_config)$/;
const HARMLESS_TRIGGERS = /^(tsvector_update_trigger\w*|suppress_redundant_updates_trigger|moddatetime)$/;

/** Works out what each function may do, and adds them to the schema by name. */
export function addFunctions(
  schema: Schema,
  rows: readonly FunctionRow[],
  operators: readonly [string, Oid][],
): Functions {
  const functions = new Map<Oid, KnownFunction>();
  for (const row of rows) {
    const [oid, name, , isNative, , source, isPure] = row;
    const body = source === null || isPure ? undefined : tokenize(source, 'postgres');
    functions.set(oid, {
      name,
      body,
      effects: body ? 0 : declaredEffects(row),
      isHarmlessTrigger: isNative && HARMLESS_TRIGGERS.test(name),
    });
  }
  const add = (name: string, oid: Oid): unknown =>
    schema.functions.set(name, (schema.functions.get(name) ?? 0) | (functions.get(oid)?.effects ?? 0));

  // Functions call each other, so this repeats until none gains an effect.
  for (let hasChanged = true; hasChanged;) {
    for (const [oid, name, , , takesRow] of rows)
      for (const each of takesRow ? [name, `.${name}`] : [name]) add(each, oid);
    for (const [symbol, oid] of operators) add(`.${symbol}`, oid);
    hasChanged = false;
    for (const [oid, , volatility] of rows) {
      const known = functions.get(oid)!;
      if (!known.body) continue;
      const found = effectsOf(known.body, schema);
      known.isHarmlessTrigger = !(found & WRITES);
      // The server refuses a write by any function that is not VOLATILE, so a word such as EXECUTE can only read there.
      const effects = known.effects | (volatility === 'v' || !(found & WRITES) ? found : (found & ~WRITES) | READS);
      hasChanged ||= effects !== known.effects;
      known.effects = effects;
    }
  }
  return functions;
}

function declaredEffects([, name, volatility, isNative, , , isPure]: FunctionRow): number {
  if (isPure) return 0;
  if (!isNative) return volatility === 'v' ? WRITES : READS;
  if (NATIVE_WRITERS.test(name)) return WRITES;
  if (NATIVE_READERS.test(name)) return READS;
  if (CLOCKS.test(name)) return CLOCK;
  return volatility === 'v' && !SKIPPABLE.test(name) ? VOLATILE : 0;
}
