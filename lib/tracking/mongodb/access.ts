import { words } from '../words.js';
import { type Document, documentsIn, isDocument } from './driver.js';

export interface Namespace {
  readonly database: string;
  readonly collection: string;
}

/** Which collections a command names, and what else can be told of it without asking the server. */
export class Access {
  /** One item for each place that names a collection. */
  readonly reads: Namespace[] = [];
  readonly writes: Namespace[] = [];
  /** It may read and write anything. */
  isUnknown = false;
  /** It changes what the watcher knows of a collection, such as a view's pipeline. */
  changesSchema = false;
  /** It can give another result without any write. */
  isVolatile = false;
  readsClock = false;
}

/** They concern a connection or a session, and no data. */
export const HOUSEKEEPING = words(`hello isMaster ismaster ping buildInfo buildinfo saslStart saslContinue authenticate
  getnonce logout startSession endSessions refreshSessions`);
export const PLAIN_READS = words('find count distinct');
export const PLAIN_WRITES = words('insert update delete findAndModify');
/** They change no document, and what they tell is not in any. */
const STATUS = words(`listCollections listIndexes listDatabases dbStats collStats dataSize serverStatus hostInfo explain
  currentOp connectionStatus replSetGetStatus getParameter usersInfo rolesInfo dropIndexes
  createSearchIndexes updateSearchIndex dropSearchIndex`);
const REDEFINING = words('collMod convertToCapped');
const SPECIAL_COLLECTION = ['viewOn', 'capped', 'collation', 'timeseries', 'expireAfterSeconds'];
/** Their output depends on their input alone. Any other, such as `$sample` or `$search`, is volatile. */
const PURE_STAGES = words(`$match $project $addFields $set $unset $sort $skip $limit $count $group $unwind $bucket
  $bucketAuto $sortByCount $replaceRoot $replaceWith $redact $geoNear $setWindowFields $densify $fill $documents`);
const VOLATILE_OPERATORS = words('$rand $sampleRate $where $function $accumulator $createObjectId $createUUID');
const SERVERS_OWN = words('admin config local');

export function accessOf(database: string, name: string, command: Document): Access {
  const access = new Access();
  const own = { database, collection: String(command[name]) };
  if (PLAIN_READS.has(name) || name === 'aggregate') addRead(access, own, command);
  // Going by the definition of a collection that was dropped only costs precision.
  else if (PLAIN_WRITES.has(name) || name === 'drop') access.writes.push(own);
  else if (name === 'bulkWrite') access.writes.push(...documentsIn(command.nsInfo).map(({ ns }) => parseNamespace(ns)));
  else if (STATUS.has(name)) access.isVolatile = true;
  else if (name === 'create' || name === 'createIndexes') {
    // Mongoose sends both for each model at start-up. A plain collection or index changes no result.
    const expires = documentsIn(command.indexes).some((index) => 'expireAfterSeconds' in index);
    if (expires || SPECIAL_COLLECTION.some((option) => command[option] !== undefined && command[option] !== false))
      redefine(access, own);
    // It decides what $text finds.
    else if (documentsIn(command.indexes).some(isTextIndex)) access.writes.push(own);
  } else if (REDEFINING.has(name)) redefine(access, own);
  else if (name === 'renameCollection') redefine(access, parseNamespace(command[name]), parseNamespace(command.to));
  else access.isUnknown = true;
  // A write to system.views or system.buckets changes what other collections show.
  access.isUnknown ||= access.writes.some(({ collection }) => collection.startsWith('system.'));
  access.changesSchema ||= access.isUnknown;
  return access;
}

/** What reading a view amounts to, by its options in `listCollections`. */
export function accessOfView(database: string, { viewOn, pipeline }: Document): Access {
  const access = new Access();
  addRead(access, { database, collection: String(viewOn) }, { pipeline });
  return access;
}

function redefine(access: Access, ...collections: Namespace[]): void {
  access.writes.push(...collections);
  access.changesSchema = true;
}

function addRead(access: Access, namespace: Namespace, command: Document): void {
  access.reads.push(namespace);
  addStages(access, namespace.database, command.pipeline);
  addExpressions(access, command);
  access.isVolatile ||=
    Boolean(command.tailable ?? command.explain) ||
    access.reads.some(({ database, collection }) => SERVERS_OWN.has(database) || collection.startsWith('system.'));
}

function addStages(access: Access, database: string, pipeline: unknown): void {
  for (const [name, stage] of documentsIn(pipeline).flatMap((each) => Object.entries(each))) {
    const fields = isDocument(stage) ? stage : {};
    if (name === '$facet') for (const branch of Object.values(fields)) addStages(access, database, branch);
    else if (name === '$out' || name === '$merge') {
      const target = namespaceIn(fields.into ?? stage, database);
      if (target) access.writes.push(target);
    } else if (name === '$lookup' || name === '$graphLookup' || name === '$unionWith') {
      const other = namespaceIn(name === '$unionWith' ? stage : fields.from, database);
      if (other) access.reads.push(other);
      addStages(access, other?.database ?? database, fields.pipeline);
    } else if (!PURE_STAGES.has(name)) access.isVolatile = true;
  }
}

function isTextIndex({ key }: Document): boolean {
  return isDocument(key) && Object.values(key).includes('text');
}

function addExpressions(access: Access, value: unknown): void {
  if (typeof value === 'string') {
    access.readsClock ||= value.startsWith('$$NOW') || value.startsWith('$$CLUSTER_TIME');
    access.isVolatile ||= value.startsWith('$$USER_ROLES');
  } else if (Array.isArray(value) || isDocument(value)) {
    for (const [key, inner] of Object.entries(value)) {
      access.readsClock ||= key === '$currentDate';
      access.isVolatile ||= VOLATILE_OPERATORS.has(key);
      addExpressions(access, inner);
    }
  }
}

/** A stage names a collection as `'posts'` or as `{ db, coll }`. */
function namespaceIn(target: unknown, database: string): Namespace | undefined {
  const { db = database, coll = target } = isDocument(target) ? target : {};
  return typeof coll === 'string' ? { database: String(db), collection: coll } : undefined;
}

function parseNamespace(text: unknown): Namespace {
  const [database = '', ...rest] = String(text).split('.');
  return { database, collection: rest.join('.') };
}
