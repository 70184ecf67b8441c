import { hash } from 'node:crypto';
import { monotonicNow } from '../../../support/clock.js';
import { type ErrorCode, KeepfreshError } from '../../../support/errors.js';
import { noop, orElse } from '../../../support/maybe.js';
import { SCRIPT } from '../script/script.js';
import type { Batch, Keyspace } from './batch.js';
import type { Driver } from './client.js';
import { Subscriber } from './subscriber.js';

export type Report = (error: KeepfreshError) => void;

const SHA = hash('sha1', SCRIPT);
const REDISCOVERY_MS = 1000;

/** The Redis behind one store, and what all its caches know of it. */
export class Server {
  readonly subscriber: Subscriber;
  /** Counts the signs that the server may be another now. Only one that hides its `run_id` needs them. */
  private generation = 0;
  private isAnonymous = false;
  private rediscoverAt = 0;
  private readonly said = new Set<ErrorCode>();

  constructor(private readonly driver: Driver) {
    this.subscriber = new Subscriber(driver);
  }

  /** Returns the function that runs the script for one cache. `facts` go to the script, which a retry may add to. */
  scriptFor(keyspace: Keyspace, report: Report): (batch: Batch, facts: object) => Promise<Buffer[]> {
    /** The generation in which this cache's history was known to be whole. */
    let verifiedIn: number | undefined;
    return async (batch, facts) => {
      if (this.driver.missesFailovers) this.warn(report, 'KEEPFRESH_NO_FAILOVER_DETECTOR', FAILOVER_WARNING);
      let reply = await this.run(batch, facts, verifiedIn);
      if (reply.length > 0) return reply;

      this.noteAnonymous(report);
      const { generation } = this;
      // A server forgets its scripts when it restarts, and a replica never had them. So one of the cache's own shows
      // a new process whether this server has served the cache before.
      const marker = `return {} -- ${keyspace.base}`;
      const renew = verifiedIn !== undefined || !(await this.knows(marker, keyspace));
      reply = await this.run(batch, { ...facts, ...(renew && { renew }) }, generation);
      if (reply.length === 0) throw new Error('the server changed during a call');
      if (renew) await this.driver.send('EVAL', marker, keyspace.history, []);
      verifiedIn = generation;
      return reply;
    };
  }

  rediscover(): void {
    if (monotonicNow() < this.rediscoverAt) return;
    this.rediscoverAt = monotonicNow() + REDISCOVERY_MS;
    void orElse(() => this.driver.rediscover(), noop);
  }

  warn(report: Report, code: ErrorCode, message: string): void {
    if (this.said.has(code)) return;
    this.said.add(code);
    report(new KeepfreshError(code, message));
  }

  /** The reply is empty if the server is anonymous, and the caller has not verified that it is the same one. */
  private async run(batch: Batch, facts: object, verifiedIn: number | undefined): Promise<Buffer[]> {
    const { driver } = this;
    const isVerified = verifiedIn === this.generation;
    try {
      const reply = await driver.send('EVALSHA', SHA, batch.keys, batch.args({ ...facts, vouched: isVerified }));
      if (isVerified && verifiedIn !== this.generation) throw new Error('the connection changed during a call');
      return reply;
    } catch (error) {
      if (!isUnknownScript(error)) throw error;
      // A restart, a failover or SCRIPT FLUSH has emptied the script cache. EVAL fills it again.
      if (isVerified) this.generation++;
      return driver.send('EVAL', SCRIPT, batch.keys, batch.args(facts));
    }
  }

  private knows(script: string, keyspace: Keyspace): Promise<boolean> {
    return this.driver.send('EVALSHA', hash('sha1', script), keyspace.history, []).then(
      () => true,
      (error: unknown) => (isUnknownScript(error) ? false : Promise.reject(error)),
    );
  }

  private noteAnonymous(report: Report): void {
    if (!this.isAnonymous) this.driver.on('lost', () => this.generation++);
    this.isAnonymous = true;
    this.warn(report, 'KEEPFRESH_NO_SERVER_ID', ANONYMOUS_WARNING);
  }
}

const FAILOVER_WARNING =
  'this ioredis client stays on the former master after a planned Sentinel failover, and can serve outdated values for ' +
  'many seconds. Give it the option failoverDetector: true.';

const ANONYMOUS_WARNING =
  'scripts cannot read the run_id of this Redis from INFO, so every reconnection counts as a new server and empties ' +
  'the cache. Allow the command if you can, as with "+info" in the ACL.';

function isUnknownScript(error: unknown): boolean {
  return String((error as Error | undefined)?.message).startsWith('NOSCRIPT');
}
