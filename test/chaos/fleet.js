import { Agent, request } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import Database from 'libsql';
import { startServer, temporaryFolder } from '../../scripts/processes.js';
import { History } from './history.js';
import { random } from './random.js';
import { TOPOLOGIES } from './topologies.js';

const KINDS = [
  { framework: 'Express 5', client: 'ioredis', early: false },
  { framework: 'Koa 3', client: 'node-redis', early: false },
  { framework: 'Express 5', client: 'node-redis', early: true },
];
const ROWS = 24;
const WORKERS = 24;
const WAYS = ['put', 'put', 'put', 'put', 'key', 'key', 'key', 'tag', 'tag', 'path', 'path', 'clear'];

/** Three processes, their database and their Redis, and the clients that call them. */
export class Fleet {
  history = new History();
  failures = [];
  hits = 0;
  replays = [];
  agent = new Agent({ keepAlive: true });

  /** `options` are those of `redisStore`. */
  static async start(seed, topology, options = {}) {
    const fleet = Object.assign(new Fleet(), {
      seed,
      topology,
      options,
      next: random(seed),
      ...(await TOPOLOGIES[topology]()),
      file: join(temporaryFolder(), 'items.db'),
    });
    const database = new Database(fleet.file);
    database.exec('PRAGMA journal_mode = WAL; CREATE TABLE items (id INTEGER PRIMARY KEY, version INTEGER)');
    for (let id = 0; id < ROWS; id++) database.exec(`INSERT INTO items VALUES (${id}, 0)`);
    database.close();
    fleet.instances = await Promise.all(KINDS.map((_, index) => fleet.launch(index)));
    return fleet;
  }

  launch(index) {
    const { file, topology, options, seed, port } = this;
    const settings = { ...KINDS[index], file, topology, options, seed: seed + index, redisPort: port };
    return startServer(join(import.meta.dirname, 'instance.js'), { INSTANCE: JSON.stringify(settings) });
  }

  call(instance, method, path, headers) {
    return new Promise((resolve, reject) => {
      const sent = request(
        instance.origin + path,
        { method, headers, agent: this.agent, timeout: 20_000 },
        (response) => {
          if (response.statusCode !== 200)
            return reject(new Error(`${method} ${path} got ${response.resume().statusCode}`));
          response
            .toArray()
            .then((chunks) => ({ headers: response.headers, body: JSON.parse(Buffer.concat(chunks)) }))
            .then(resolve, reject);
        },
      );
      sent
        .on('error', reject)
        .on('timeout', () => sent.destroy(new Error(`${method} ${path} got no response`)))
        .end();
    });
  }

  /** Reads and writes until `during` has ended and at least `count` operations have run. */
  async work(count, during) {
    let [done, ended] = [0, false];
    const worker = async () => {
      while (done < count || !ended) {
        done++;
        const instance = this.instances[this.next(KINDS.length)];
        if (instance.killed || instance.avoided) continue;
        await (this.next(8) === 0 ? this.write(instance) : this.read(instance)).catch(
          (error) => instance.killed || this.failures.push(error.message),
        );
      }
    };
    const fault = Promise.resolve(during?.(this)).finally(() => (ended = true));
    await Promise.all([fault, ...Array.from({ length: WORKERS }, worker)]);
    await Promise.all(this.replays.splice(0));
  }

  async read(instance, id = this.next(ROWS + 2)) {
    const started = this.history.tick();
    const { headers, body } = await this.call(instance, 'GET', id < ROWS ? `/items/${id}` : '/items');
    if (headers['cache-status'].includes('; hit')) this.hits++;
    this.history.reads.push({ started, instance: instance.origin, rows: body.rows, status: headers['cache-status'] });
  }

  async write(instance) {
    const { headers, body } = await this.call(instance, 'PUT', `/${WAYS[this.next(WAYS.length)]}/${this.next(ROWS)}`);
    const responded = this.history.tick();
    const write = { ...body.rows[0], instance: instance.origin, responded, replayed: responded };
    this.history.writes.push(write);
    if (headers['x-delayed'] === 'true') this.replays.push(this.awaitReplay(instance, write));
    // The read that is most likely to be old: the same row, at once, somewhere else.
    const other = this.instances[(this.instances.indexOf(instance) + 1) % KINDS.length];
    if (!other.killed && !other.avoided)
      await this.read(other, write.id).catch((error) => other.killed || Promise.reject(error));
  }

  /** One poll at a time serves all writes that responded before it left. */
  async awaitReplay(instance, write) {
    write.replayed = Infinity;
    for (let poll; !instance.killed && !(poll?.sent > write.responded && !poll.pending);) {
      poll = await (instance.poll ??= this.poll(instance));
    }
    if (!instance.killed) write.replayed = this.history.tick();
  }

  async poll(instance) {
    await sleep(5);
    const sent = this.history.tick();
    const { body: pending } = await this.call(instance, 'GET', '/backlog').catch(() => ({ body: true }));
    instance.poll = undefined;
    return { sent, pending };
  }

  /** What has happened since the last report. Reads are checked against all writes so far. */
  report() {
    const { old, excused } = this.history.check();
    const operations = this.history.reads.splice(0).length + this.history.writes.length - (this.reported ?? 0);
    const unexpected = this.instances.flatMap(({ output }) => output().match(/^unexpected.*/gm) ?? []);
    const report = { operations, hits: this.hits, old, excused, failures: [...this.failures.splice(0), ...unexpected] };
    Object.assign(this, { hits: 0, reported: this.history.writes.length });
    return report;
  }

  async stop() {
    this.agent.destroy();
    this.admin?.disconnect();
    await Promise.all([...this.instances, ...this.others, this.redis].map((each) => each?.stop()));
  }
}
