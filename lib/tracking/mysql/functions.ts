import { effectsOf } from '../sql/function-body.js';
import type { Schema } from '../sql/schema.js';
import { CLOCK, VOLATILE, WRITES } from '../sql/schema.js';
import { isMark, tokenize } from '../sql/tokens.js';
import { words } from '../words.js';
import type { Row } from './mysql2.js';

/** The server's catalog does not list what is built in. Any other name costs one more reading of the catalog. */
const SCALAR =
  words(`abs bin_to_uuid cast ceil char_length coalesce concat concat_ws convert date date_add date_format date_sub floor
  greatest hex if ifnull json_array json_contains json_extract json_object json_unquote least left length lower nullif replace right
  round substr substring trim unhex upper uuid_to_bin version database
  select from join on using where and or not in any all exists as over by then else when values value union lateral distinct index`);
const AGGREGATES = words('count sum avg min max group_concat json_arrayagg json_objectagg row_number rank dense_rank');
const CLOCKS = words('now sysdate curdate curtime unix_timestamp utc_date utc_time utc_timestamp');
/** `@` starts a variable of the session. */
const VOLATILES =
  words(`rand uuid uuid_short random_bytes last_insert_id found_rows row_count connection_id get_lock release_lock
  is_free_lock is_used_lock nextval lastval setval load_file`);

/** Adds the built-in functions and the stored ones. A body is NULL if the user may not see it. */
export function addFunctions(schema: Schema, routines: readonly Row[]): void {
  const { functions, nonScalar } = schema;
  for (const name of [...SCALAR, ...AGGREGATES]) functions.set(name, 0);
  for (const name of AGGREGATES) nonScalar.add(name);
  for (const name of CLOCKS) functions.set(name, CLOCK).set(`.${name}`, name.startsWith('utc') ? CLOCK : 0);
  for (const name of [...VOLATILES, '.@']) functions.set(name, VOLATILE);

  // What a function declares, such as NO SQL, is not enforced. So its body decides, and one that calls another may write.
  const stored = routines.map(([name, body]) => [name!.toLowerCase(), body] as const);
  for (const [name] of stored) {
    functions.set(name, WRITES);
    nonScalar.add(name);
  }
  const effects = stored.map(([name, body]) => [name, body ? effectsOfBody(schema, body) : WRITES] as const);
  for (const [name, found] of effects) functions.set(name, found);
}

function effectsOfBody(schema: Schema, body: string): number {
  const tokens = tokenize(body, 'mysql', true);
  const isOpaque = tokens.some(
    ({ kind, text }, at) =>
      kind === 'unclosed' || kind === 'executable' || (schema.otherDatabases.has(text) && isMark(tokens[at + 1], '.')),
  );
  return isOpaque ? WRITES : effectsOf(tokens, schema);
}
