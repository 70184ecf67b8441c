import type { CacheManager } from '../../cache/options/types.js';
import { badOption, hasMethods } from '../../support/options.js';
import { Watch, type Watcher, type WatchOptions } from '../watch.js';
import { Collections } from './collections.js';
import { CommandWatch } from './command-watch.js';
import { patchDriver } from './driver-patch.js';
import type { Driver } from './driver.js';
import { type Mongoose, patchMongoose } from './mongoose-patch.js';

export type { Watcher, WatchOptions } from '../watch.js';

/** What `import * as mongodb from 'mongodb'` or `require('mongodb')` gives. */
export interface MongodbModule {
  readonly MongoClient: abstract new (...args: never[]) => unknown;
}

/** What `import mongoose from 'mongoose'` or `require('mongoose')` gives. */
export interface MongooseModule {
  readonly mongo: MongodbModule;
}

const PLACE = 'watchMongodb()';
const ARGUMENT = `the second argument of ${PLACE}`;
const IF_SILENT =
  'The application probably uses another copy of the driver. Mongoose has its own, so pass mongoose itself. Otherwise run "npm ls mongodb", and pass the copy that it loads.';

/**
 * Makes tracked entries depend on what they read from MongoDB, and writes through the same driver invalidate them. It
 * covers every client and connection of that driver, whether it was made before or after.
 *
 * @example
 * import mongoose from 'mongoose';
 * import { createCacheManager } from 'keepfresh';
 * import { watchMongodb } from 'keepfresh/mongodb';
 *
 * const manager = createCacheManager({ track: true });
 * watchMongodb(manager, mongoose, { ignore: ['sessions'] });
 */
export function watchMongodb(
  manager: CacheManager,
  library: MongooseModule | MongodbModule,
  options: WatchOptions = {},
): Watcher {
  const watch = new Watch(manager, options, PLACE, IF_SILENT);
  const { mongo } = Object(library) as Partial<MongooseModule>;
  const driver = checkDriver(mongo ?? library);
  const mongoose = mongo && checkMongoose(library);
  const collections = new Collections(watch, options.ignore);
  const commands = new CommandWatch(watch, { bson: driver.BSON, collections });
  return watch.start([
    patchDriver(watch, driver, commands, collections),
    ...(mongoose ? patchMongoose(mongoose, collections) : []),
  ]);
}

function checkDriver(library: unknown): Driver {
  const driver = Object(library) as Partial<Driver>;
  if (!hasMethods(driver.MongoClient?.prototype, 'connect', 'emit'))
    throw badOption(ARGUMENT, library, "the module 'mongoose' or 'mongodb' itself, and not a client or connection");
  const fits =
    // It came with version 6.4, in which commands began to return promises.
    'MongoClientAuthProviders' in driver &&
    hasMethods(driver.BSON, 'serialize', 'deserialize') &&
    hasMethods(driver.Collection?.prototype, 'bulkWrite', 'findOneAndUpdate') &&
    hasMethods(driver.AbstractCursor?.prototype, 'next', 'tryNext', 'hasNext', 'readBufferedDocuments');
  if (!fits)
    throw badOption(ARGUMENT, library, 'version 6.5 to 7 of the driver, as the commands of others cannot be seen');
  return driver as Driver;
}

function checkMongoose(library: unknown): Mongoose {
  const { Collection, Query, Aggregate } = library as Partial<Mongoose>;
  const fits =
    hasMethods(Collection?.prototype, '_shouldBufferCommands') &&
    hasMethods(Query?.prototype, 'exec') &&
    hasMethods(Aggregate?.prototype, 'exec', 'cursor');
  if (!fits) throw badOption(ARGUMENT, library, "Mongoose 8 or 9, from import mongoose from 'mongoose'");
  return library as Mongoose;
}
