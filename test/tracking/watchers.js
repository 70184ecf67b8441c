/*
 * The watchers that the contract suite and the differential test run on. Each file in watchers/ exports a list of these:
 *
 *     name       for the tests' titles
 *     describe   declares tests that need its server
 *     hasPool    false for a driver with one synchronous connection
 *     create()   makes a database with `FIXTURE`, and gives `open`
 *     open(n)    connects as instance n. A watcher of one instance must not see the queries of another.
 *
 * An instance has a pool of `POOL_SIZE` connections, and:
 *
 *     watch(manager, options)   starts the watcher
 *     transaction(work)         calls `work` with the queries on one transaction, and rolls back if that throws
 *     the queries               as `sqlQueries` in blog-queries.js defines them
 */
import { readdirSync } from 'node:fs';

const folder = new URL('watchers/', import.meta.url);
const files = await Promise.all(readdirSync(folder).map((file) => import(new URL(file, folder))));

export const WATCHERS = files.flatMap((file) => file.default);
