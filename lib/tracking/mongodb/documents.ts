/*
 * Document precision: which writes can change the result of a read on one collection. Both sides give names, and a write
 * invalidates the reads with which it shares one.
 *
 * A write names what it does, and to which documents:
 *
 *     insert   "an insert", and each value in each new document, its _id too
 *     update   "an update", each top-level field that it assigns, and the ids
 *     delete   "a delete", and the ids
 *
 * Rule 1. A read with `_id` equality or `$in` depends on those ids, and on nothing else.
 *
 * Rule 2. Any other read can change in four ways, and depends on a name for each:
 *
 *     a document in its result changes or goes     the ids that it returned
 *     a new document matches                       inserts with the value, if the filter has `field = value`; else all
 *     another document comes to match, or moves    updates of any field in its filter or sort, in any document
 *     another document goes                        deletes, but only if it skips or counts
 *
 * The third line cannot be narrowed to updates that assign the value: a document that has it already may come to meet the
 * rest of the filter. A read whose ids are not known depends on all updates and deletes in their place.
 *
 * Whatever else falls back to the whole collection: a write whose ids are unknown, a replacement, a pipeline update, an
 * upsert that inserts, a collation, and any operator or option that is not listed here.
 */
import type { RowAnalysis } from '../footprint.js';
import { ANY_ASSIGNED, assigned, DELETED, INSERTED, RowNames } from '../rows/names.js';
import { words } from '../words.js';
import { type Document, documentsIn, isDocument } from './driver.js';
import { valuesIn, valuesRequiredBy } from './values.js';

/** What the server has said of a write. */
export interface WriteOutcome {
  /** False if it is certain that no document matched. */
  readonly mayHaveMatched: boolean;
  /** False if it is certain that no upsert inserted. */
  readonly mayHaveUpserted: boolean;
  /** The name of the id of the document that `findAndModify` returned. */
  readonly id?: string | undefined;
}

/** What `find`, `count`, `distinct` and `aggregate` have in common. */
interface Query {
  readonly filter: unknown;
  /** Beside those of the filter: the fields that choose or order documents. */
  readonly paths: readonly string[];
  /** What the result shows of the documents that match: some by id, their number, or anything. */
  readonly shows: readonly string[] | 'number' | 'anything';
  readonly skips?: boolean;
}

const ID = '_id';
/** They do not change which documents a command finds, other than as the rules expect. */
const PLAIN_OPTIONS = words(`find count distinct aggregate insert update delete findAndModify
  filter query key pipeline sort projection fields skip limit singleBatch batchSize cursor allowDiskUse noCursorTimeout
  documents updates deletes q u multi upsert arrayFilters new remove ordered bypassDocumentValidation
  let comment maxTimeMS readConcern writeConcern`);
const FIELD_UPDATES = words(`$set $unset $inc $mul $min $max $rename $currentDate $setOnInsert $bit
  $push $pull $pullAll $addToSet $pop`);

export const fallBack = (reason: string): RowAnalysis => ({ ok: false, reason });
const rootOf = (path: string): string => path.split('.', 1)[0]!;

/** `returned` has the names of the ids in the result, if they are known. `table` is the collection's dependency. */
export function documentsRead(table: string, command: Document, returned: readonly string[] | undefined): RowAnalysis {
  const option = unusualOption(command);
  if (option) return fallBack(`it has the option ${option}`);
  const { filter = {}, paths, shows, skips } = queryOf(command, returned);
  const names = new RowNames();
  const pins = pinsOf(filter);
  const pin = pins.find(({ path }) => path === ID) ?? pins[0];
  if (pin) {
    names.addValues(table, pin.path, pin.values);
    names.addUnknown(table, rootOf(pin.path), [INSERTED]);
  } else names.addEvents(table, [INSERTED]);
  if (pin?.path === ID) return { ok: true, byTable: names.byTable };

  const deciding = [...pathsIn(filter), ...paths];
  const operator = deciding.find((path) => path.startsWith('$'));
  if (operator) return fallBack(`it uses ${operator}`);
  names.addEvents(table, deciding.map(rootOf).map(assigned));
  if (typeof shows !== 'string') names.addValues(table, ID, shows);
  if (typeof shows === 'string' || skips) names.addEvents(table, [DELETED]);
  if (shows === 'anything') names.addEvents(table, [ANY_ASSIGNED]);
  return { ok: true, byTable: names.byTable };
}

/** With `mayBeSecond`, another instance may have just made the same change and not have invalidated yet. */
export function documentsWritten(
  table: string,
  command: Document,
  outcome: WriteOutcome,
  mayBeSecond: boolean,
): RowAnalysis {
  const names = new RowNames();
  const option = unusualOption(command);
  if (option) return fallBack(`it has the option ${option}`);
  const list = 'findAndModify' in command ? [command] : (command.documents ?? command.updates ?? command.deletes);
  const items = documentsIn(list);
  if (!Array.isArray(list) || items.length < list.length) return fallBack('its documents are too many, or not plain');
  if ('insert' in command) addInserts(names, table, items);
  else {
    for (const statement of items) {
      const reason = addChange(names, table, statement, outcome, mayBeSecond);
      if (reason) return fallBack(reason);
    }
  }
  return { ok: true, byTable: names.byTable };
}

function addInserts(names: RowNames, table: string, documents: readonly Document[]): void {
  names.addEvents(table, [INSERTED]);
  if (!documents.every((document) => ID in document)) names.addUnknown(table, ID, [INSERTED]);
  for (const field of new Set(documents.flatMap((document) => Object.keys(document)))) {
    const byPath = valuesIn(documents, field);
    if (!byPath) names.addUnknown(table, rootOf(field), [INSERTED]);
    for (const [path, values] of byPath ?? []) names.addValues(table, path, [...values]);
  }
}

/** For one update or delete. Gives the reason if it cannot be named. */
function addChange(
  names: RowNames,
  table: string,
  statement: Document,
  outcome: WriteOutcome,
  mayBeSecond: boolean,
): string | undefined {
  const option = unusualOption(statement);
  if (option) return `it has the option ${option}`;
  if (statement.upsert && outcome.mayHaveUpserted) return 'it is an upsert';
  const pins = pinsOf(statement.q ?? statement.query);
  const pinned = pins.find(({ path }) => path === ID)?.values;
  const ids = outcome.id !== undefined && keepsId(statement.fields) ? [outcome.id] : pinned;
  // With ids it counts even then: another write may have done its work first, and not have invalidated yet.
  if (!ids)
    return outcome.mayHaveMatched || (mayBeSecond && pins.length > 0)
      ? 'it does not choose its documents by _id'
      : undefined;
  names.addValues(table, ID, ids);

  const update = statement.u ?? statement.update;
  if (update === undefined) return void names.addEvents(table, [DELETED]);
  const paths = pathsAssignedBy(update);
  if (!paths) return 'it replaces a document, or updates it with a pipeline';
  return void names.addEvents(table, [ANY_ASSIGNED, ...paths.map(rootOf).map(assigned)]);
}

function unusualOption(command: Document): string | undefined {
  return Object.keys(command).find((option) => !PLAIN_OPTIONS.has(option));
}

function queryOf(command: Document, returned: readonly string[] | undefined): Query {
  if ('count' in command) return { filter: command.query, paths: [], shows: 'number' };
  if ('distinct' in command) return { filter: command.query, paths: [String(command.key)], shows: 'number' };
  if ('find' in command) {
    const shows = returned && keepsId(command.projection) ? returned : 'anything';
    return { filter: command.filter, paths: Object.keys(command.sort ?? {}), shows, skips: Boolean(command.skip) };
  }
  const stages = documentsIn(command.pipeline);
  const filter = stages[0]?.$match;
  const isCount =
    stages.slice(filter ? 1 : 0).every(onlyCounts) && stages.some((stage) => stage.$group ?? stage.$count);
  return { filter, paths: stages[0]?.$geoNear ? ['$geoNear'] : [], shows: isCount ? 'number' : 'anything' };
}

/** The stages that `countDocuments` sends after its filter. */
function onlyCounts(stage: Document): boolean {
  return '$group' in stage
    ? JSON.stringify(stage.$group) === '{"_id":1,"n":{"$sum":1}}'
    : ['$skip', '$limit', '$count'].some((name) => name in stage);
}

/** Whether the `_id` in a result is the document's own, and not one that a projection has computed. */
function keepsId(projection: unknown): boolean {
  return Object.entries(projection ?? {}).every(
    ([path, value]) => rootOf(path) !== ID || (path === ID && (value === 1 || value === true)),
  );
}

/** The fields that must have one of some values in each document that matches. */
function pinsOf(filter: unknown): { path: string; values: string[] }[] {
  return Object.entries(isDocument(filter) ? filter : {}).flatMap(([path, condition]) => {
    if (path === '$and') return documentsIn(condition).flatMap(pinsOf);
    // A number in a path may be a position in an array. Updates and deletes do not name the parts of an id.
    const values = /^\$|^_id\.|\.\d+(\.|$)/.test(path) ? undefined : valuesRequiredBy(condition);
    return values ? [{ path, values }] : [];
  });
}

/** The fields that a filter looks at. An operator that can look at any, such as `$expr`, is given in their place. */
function pathsIn(filter: unknown): string[] {
  if (!isDocument(filter)) return ['$ref'];
  return Object.entries(filter).flatMap(([key, condition]) => {
    if (['$and', '$or', '$nor'].includes(key) && Array.isArray(condition)) return condition.flatMap(pathsIn);
    return key === '$comment' ? [] : [key];
  });
}

function pathsAssignedBy(update: unknown): string[] | undefined {
  const operators = Object.entries(isDocument(update) ? update : {});
  if (operators.length === 0 || !operators.every(([name, fields]) => FIELD_UPDATES.has(name) && isDocument(fields)))
    return undefined;
  return operators.flatMap(([name, fields]) =>
    Object.entries(fields as Document).flatMap(([path, value]) =>
      name === '$rename' ? [path, String(value)] : [path],
    ),
  );
}
